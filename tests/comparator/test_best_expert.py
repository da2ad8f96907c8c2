"""The comparator on experts, and what is said when there is none."""

import re

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import Table
from cocojax.policies import LyapunovHedge


@pytest.mark.filterwarnings("ignore:No fixed action is feasible")
@given(st.sampled_from([2, 5, 300]), st.integers(0, 2**32), st.floats(0, 3), st.booleans())
@pytest.mark.slow
def test_the_best_mixture_is_the_linear_programmes(x64, experts, seed, budget, ties):
    rng = np.random.default_rng(seed)
    violations = rng.random((3, experts))
    costs = (1 - violations) ** 2 * rng.uniform(0.9, 1, experts)  # Many experts on the hull.
    if ties:
        costs, violations, budget = (
            np.round(4 * costs) / 4,
            np.round(4 * violations) / 4,
            round(budget),
        )
    out = cj.simulate(LyapunovHedge(budget=budget), Table(costs, violations))
    p = cp.Variable(experts, nonneg=True)
    programme = cp.Problem(
        cp.Minimize(costs.sum(0) @ p), [cp.sum(p) == 1, violations.sum(0) @ p <= budget]
    )
    programme.solve(cp.HIGHS)
    assert out.feasible == (programme.status == cp.OPTIMAL)
    assert_allclose(out.min_budget, violations.sum(0).min())
    if out.feasible:
        action = np.asarray(out.best_action)
        assert_allclose([out.best_cost, costs.sum(0) @ action], programme.value, atol=1e-9)
        assert_allclose(out.regret, out.cost - programme.value, atol=1e-9)
        assert violations.sum(0) @ action <= budget + 1e-12
        assert action.min() >= 0
        assert_allclose(action.sum(), 1)


def test_the_slightest_violation_makes_an_expert_infeasible():
    assert cj.simulate(LyapunovHedge(), Table([[0, 1]], [[1e-30, 0]])).best_expert == 1


@pytest.mark.parametrize("entry", [0.1, 0.123456449, 1 / 3])
def test_the_warning_names_a_budget_that_does(entry):
    table = Table(np.full((10, 2), 0.5), np.tile([entry, 0.9], (10, 1)))
    with pytest.warns(cj.RunWarning, match="smallest feasible budget") as caught:
        out = cj.simulate(LyapunovHedge(), table)
    assert (out.feasible, out.status, out.best_expert) == (False, cj.Status.INFEASIBLE, -1)
    assert np.isfinite([out.cost, out.ccv]).all()
    assert np.isnan([out.regret, out.regret_bound, out.ccv_bound, *out.best_action]).all()
    budget = float(re.search(r"feasible budget is ([\d.]+)", str(caught[0].message))[1])
    assert_allclose(budget, 10 * entry, rtol=1e-5)
    assert cj.simulate(LyapunovHedge(budget=budget), table).feasible
