"""The comparator's search as a kernel: that it is fused, and finds what XLA and a formula find."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax import functions as fn
from cocojax.adversaries import Replay
from cocojax.comparator.best_point import best_point
from cocojax.comparator.kernel import ON_CPU
from cocojax.domains import Ball, Box
from cocojax.engine.options import Options
from cocojax.engine.players import enter
from cocojax.geometry.functions import Several
from cocojax.sweeps.execution.comparators import comparator_of_seed
from tests import emulated_gpu

pytestmark = pytest.mark.slow

solve = jax.jit(best_point, static_argnums=2, static_argnames="target")


def lowered(adversary, kernel):
    _, theirs, _ = enter(cj.policies.TemperedOGD(), adversary, 100, False)
    comparator = Options.of(kernel=kernel).comparator
    program = jax.jit(comparator_of_seed, static_argnums=(4, 5))
    return program.lower(theirs, comparator, 0, 0.0, 100, None).as_text()


@pytest.mark.parametrize(
    "name", ["PlantedNonSmooth", "FairClassification", "OnlineRegression", "YuNeelyLinear"]
)
@pytest.mark.sampled("OnlineRegression")
def test_the_draws_and_the_search_are_one_kernel_unless_xla_is_asked_for(name):
    by_default, by_xla = (lowered(getattr(cj.adversaries, name)(), k) for k in ("auto", "xla"))
    assert (by_default.count("@cocojax_"), by_default.count("stablehlo.while")) == (1, 0)
    assert "custom_call @cocojax_" not in by_xla


def own_moves(seed, rounds=70):
    """A user's kinked costs, and three constraints a round of two families."""
    rng = np.random.default_rng(seed)
    features, labels = rng.normal(size=(rounds, 2, 4)), rng.normal(size=(rounds, 2)) + 3
    costs = fn.Custom(mean_deviation, (features + 1, labels))
    planes = fn.Affine(rng.normal(size=(rounds, 2, 4)), -rng.uniform(0.5, 1, (rounds, 2)))
    discs = fn.SquaredDistance(
        0.1 * rng.normal(size=(rounds, 4)), np.ones(rounds), -np.ones(rounds)
    )
    return costs, Several((planes, discs))


def mean_deviation(x, data):
    return jnp.mean(jnp.abs(data[0] @ x - data[1]))


@pytest.mark.parametrize("target", [ON_CPU, emulated_gpu.Emulated()], ids=["cpu", "gpu"])
def test_a_kernel_finds_what_xla_finds_for_a_users_functions(target):
    for seed, budget in enumerate([0.0, 2.0]):
        given = Box(-np.ones(4), 1), own_moves(seed), 70, budget
        found, expected = solve(*given, target=target), solve(*given, target=None)
        assert found.converged & found.feasible & expected.feasible
        assert_allclose(found.cost.value, expected.cost.value, rtol=3e-7)


def test_a_cost_that_is_undefined_where_the_constraint_fails():
    """The constraints are skipped where the cost is too high, which NaN must not count as."""
    costs = fn.Custom(lambda x, shift: x[0] - jnp.log(x[0] + shift), np.full(300, -0.3))
    constraints = fn.Affine(-np.ones((300, 1)), np.linspace(0, 0.5, 300))
    best = solve(Box(-np.ones(1), 1), (costs, constraints), 300, 0.0)
    assert best.converged & best.feasible
    assert_allclose(best.cost.value, 300 * (1 - np.log(0.7)), rtol=1e-6)


def test_each_round_of_the_dynamic_comparator_gets_its_own_answer():
    """37 rounds fill two batches of lanes, and part of a third."""
    rng = np.random.default_rng(0)
    centers, normals = rng.uniform(-1, 1, (2, 37, 3))
    adversary = Replay(Ball(np.zeros(3), 2), fn.SquaredDistance(centers), fn.Affine(normals, 0.0))
    out = cj.simulate(cj.policies.TemperedOGD(), adversary, comparator="dynamic")
    beyond = np.maximum((centers * normals).sum(1), 0) / (normals**2).sum(1)
    assert_allclose(out.best_action, centers - beyond[:, None] * normals, atol=1e-4)
