"""NaN is never evidence, and a score that is NaN has no slope."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import Replay, Table
from cocojax.domains import Box
from cocojax.functions import Affine, Custom

# The norm is 0 on the unit interval, but its gradient is NaN there. The cost's G is 1.
NO_SLOPE = Custom(lambda x, _: x[0] + jnp.linalg.norm(jnp.maximum(x - 2, 0)), 0.0)
STATED = {"lipschitz": 1e-3, "cost_range": (0, 1), "max_violation": 1.0}


@pytest.mark.slow
def test_a_gradient_that_is_nan_does_not_pass_for_a_small_one():
    policy, slack = cj.policies.TemperedCoverHedge(points=2), Affine(np.zeros(1))
    learner = cj.Learner(policy, cj.Problem(Box(0, 1), None, **STATED))
    learner.update(NO_SLOPE, slack)
    adversary = Replay(Box(0, 1), NO_SLOPE, Affine(np.zeros((4, 1))), **STATED)
    out = cj.simulate(policy, adversary, comparator=np.zeros(1))
    assert learner.withheld == out.withheld == cj.Withheld.LIPSCHITZ
    assert np.isnan([learner.regret_bound, out.regret_bound]).all()


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
@pytest.mark.slow
def test_a_nan_regret_has_a_nan_gradient_and_spoils_no_other(jacobian):
    def scores(costs, violation):
        table = Table(costs, jnp.full((5, 2), violation))
        out = cj.simulate(cj.policies.LyapunovHedge(), table)
        return jnp.stack([out.regret, out.cost])

    costs, violations = jnp.linspace(0.1, 0.9, 10).reshape(5, 2), jnp.array([0.5, 0.0])
    infeasible, feasible = jax.jit(jax.vmap(jacobian(scores), (None, 0)))(costs, violations)
    assert np.isnan(infeasible[0]).any()
    assert np.isfinite([infeasible[1], *feasible]).all()
    assert_allclose(infeasible[1, -1].sum(), 1, rtol=1e-5)  # The last round's weights.
