"""A sweep's coordinates are the numbers that the user typed."""

import jax
import numpy as np
import pytest

import cocojax as cj

POLICY, EXPERTS = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()


@pytest.mark.parametrize("beta", [np.float32(0.7), 0.7, 0.123456789012])
def test_a_policys_own_beta_is_labelled_as_it_was_typed(beta):
    ds = cj.sweep(cj.policies.LyapunovHedge(beta=beta), EXPERTS, 9)
    assert ds.beta.item() == float(str(beta))
    with jax.enable_x64():  # Here a run can tell 0.699999988 from 0.7.
        assert cj.sweep(cj.policies.LyapunovHedge(beta=beta), EXPERTS, 9).beta.item() == float(beta)


def test_float32_values_are_selected_as_they_were_typed():
    values = np.float32([0.7, 0.9])
    ds = cj.sweep(POLICY, EXPERTS, 9, beta=values, axes={"c": values})
    assert ds.ccv.sel(beta=0.7, c=0.9).size == 1
