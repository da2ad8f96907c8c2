"""The field's four instances have the stated distributions, and the right comparators."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax.adversaries import JobScheduling, OnlineRegression, SinhaVazeLowerBound, YuNeelyLinear
from cocojax.engine.players import ResolvedAdversary
from cocojax.numerics import noise

pytestmark = pytest.mark.usefixtures("x64")


def drawn(adversary, horizon, seed=0):
    return jax.device_get(
        jax.jit(ResolvedAdversary.draws, static_argnums=2)(
            ResolvedAdversary.of(adversary), jax.random.key(seed), horizon
        )
    )


def assert_follows(values, distribution):
    assert scipy.stats.kstest(np.ravel(values), distribution.cdf).pvalue > 1e-3


def test_the_linear_problem():
    f, g = drawn(YuNeelyLinear(), 5000)
    assert (g.a.shape, np.ptp(g.a, axis=0).max(), np.ptp(g.b, axis=0).max()) == ((5000, 3, 2), 0, 0)
    assert not np.allclose(drawn(YuNeelyLinear(), 5000, seed=1)[1].a, g.a)
    t, rng = np.arange(1, 5001)[:, None], np.random.default_rng(0)
    falling = (t <= 1500) | ((t >= 2000) & (t <= 3500)) | (t >= 4000)
    signs = (-1.0) ** rng.permutation(t)
    expected = t**0.1 * rng.uniform(-1, 1, (5000, 2)) + rng.random((5000, 2)) - falling + signs
    for stretch in np.split(np.arange(5000), [1500, 2000, 3500, 4000]):
        assert scipy.stats.ks_2samp(f.a[stretch, 0], expected[stretch, 0]).pvalue > 1e-3
    assert np.linalg.norm(f.a, axis=1).max() <= YuNeelyLinear().problem(5000).lipschitz

    _, g = drawn(YuNeelyLinear(constraints=500), 1)
    assert_follows(g.a, scipy.stats.uniform(0, 1))
    assert_follows(-g.b, scipy.stats.uniform(0, 2))


@pytest.mark.parametrize("size", [1, 2, 1009])
def test_the_shuffle_is_a_permutation(size):
    places = np.asarray(
        jax.jit(lambda i: noise.shuffled(jax.random.key(0), i, size))(np.arange(size))
    )
    assert_array_equal(np.sort(places), np.arange(size))
    assert size < 3 or abs(np.corrcoef(places, np.arange(size))[0, 1]) < 0.1


def test_the_regression():
    f, g = drawn(OnlineRegression(), 500)
    assert f.a.shape == g.a.shape == (500, 4, 10)
    assert_follows(f.a, scipy.stats.uniform(-1, 2))
    assert_follows(f.y - f.a.sum(-1), scipy.stats.truncnorm(-1, 1))
    assert_follows(g.a, scipy.stats.uniform(0, 2))
    assert_follows(-g.b, scipy.stats.uniform(0, 1))


def test_the_job_schedule_and_its_comparator():
    adversary, x = JobScheduling(), cp.Variable(100)
    f, g = drawn(adversary, 300)
    assert abs(g.data.mean() - 2500) < 4 * 50 / 300**0.5
    unserved = g.data - 4 * cp.sum(cp.log1p(4 * 100 * x))  # In hundreds, for cvxpy's sake.
    for budget in (0.0, 500.0):
        best = jax.jit(ResolvedAdversary.of(adversary).hindsight, static_argnums=1)(
            (f, g), 300, budget
        )
        limits = [x >= 0, x <= 10, cp.sum(cp.pos(unserved)) <= budget if budget else unserved <= 0]
        least = cp.Problem(cp.Minimize(f.a.mean(0) @ x), limits).solve(cp.CLARABEL)
        assert best.feasible
        assert_allclose(best.cost.value / (300 * 100), least, rtol=1e-6)


def test_too_many_jobs_are_infeasible():
    with pytest.warns(cj.RunWarning, match="No fixed action is feasible"):
        out = cj.simulate(cj.policies.Yi2023(), JobScheduling(arrivals=4000), 10)
    assert out.min_budget > 0


def test_the_lower_bound_holds():
    results = cj.sweep(cj.policies.SinhaVaze2024(), SinhaVazeLowerBound(), 64, seeds=4)
    # From the centre, every round violates by a quarter of the side.
    assert_allclose([results.ccv, results.regret], 64**0.5 / 4)
    assert_allclose(results.best_cost, 0, atol=1e-15)
    assert_allclose(np.unique(results.best_action), [1 / 32, 3 / 32])
