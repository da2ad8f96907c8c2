"""The field's instances have the stated distributions, and the right comparators."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax.adversaries import JobScheduling, OnlineRegression, SinhaVazeLowerBound, YuNeelyLinear
from cocojax.comparator.choice import Comparator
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


@pytest.mark.slow
def test_the_job_schedule_and_its_comparator():
    adversary, x = JobScheduling(), cp.Variable(100)
    f, g = drawn(adversary, 300)
    assert abs(g.data.mean() - 2500) < 4 * 50 / 300**0.5
    unserved = g.data - 4 * cp.sum(cp.log1p(4 * 100 * x))  # In hundreds, for cvxpy's sake.
    for budget in (0.0, 500.0):
        best = jax.jit(ResolvedAdversary.of(adversary).hindsight, static_argnums=2)(
            Comparator.of(True), (f, g), 300, budget
        )
        limits = [x >= 0, x <= 10, cp.sum(cp.pos(unserved)) <= budget if budget else unserved <= 0]
        least = cp.Problem(cp.Minimize(f.a.mean(0) @ x), limits).solve(cp.CLARABEL)
        assert best.feasible
        assert_allclose(best.cost.value / (300 * 100), least, rtol=1e-6)


@pytest.mark.slow
def test_too_many_jobs_are_infeasible():
    with pytest.warns(cj.RunWarning, match="No fixed action is feasible"):
        out = cj.simulate(cj.policies.Yi2023(), JobScheduling(arrivals=4000), 10)
    assert out.min_budget > 0


@pytest.mark.slow
def test_the_lower_bound_holds():
    results = cj.sweep(cj.policies.SinhaVaze2024(), SinhaVazeLowerBound(), 64, seeds=4)
    # From the centre, every round violates by a quarter of the side.
    assert_allclose([results.ccv, results.regret], 64**0.5 / 4)
    assert_allclose(results.best_cost, 0, atol=1e-15)
    assert_allclose(np.unique(results.best_action), [1 / 32, 3 / 32])


def average_best(adversary, horizon):
    return cj.simulate(cj.policies.NeelyYu2017(), adversary, horizon, comparator="average")


@pytest.mark.slow
def test_ads_are_exponential_and_the_best_purchase_spends_the_budget():
    f, g = drawn(adversary := cj.adversaries.AdPlacement(), 100_000)
    assert scipy.stats.kstest(-f.a.ravel() / 11, "expon").pvalue > 0.01
    assert scipy.stats.kstest(g.a.ravel() / 10, "expon").pvalue > 0.01
    assert_allclose(average_best(adversary, 100_000).best_action, 300 / g.a.mean(), rtol=1e-7)


@pytest.mark.slow
def test_the_best_flow_is_the_best_mixture_of_whole_paths():
    f, g = drawn(adversary := cj.adversaries.ShortestPath(), 100)
    paths = []
    for steps in set(itertools.permutations([1, 1, 1, 4, 4, 4])):
        used = set(itertools.pairwise(np.cumsum([0, *steps]).tolist()))
        paths.append([edge in used for edge in adversary.edges])
    tolls, delays = (np.array(paths) @ h.a.sum(0) for h in (f, g))
    best = scipy.optimize.linprog(tolls, [delays], [-g.b.sum()], [np.ones(20)], [1])
    assert best.fun > tolls.min()
    assert_allclose(average_best(adversary, 100).best_cost, best.fun, atol=1e-5)


@pytest.mark.slow
def test_the_best_completion_agrees_with_cvxpy():
    f, g = drawn(adversary := cj.adversaries.MatrixCompletion(), 200)
    (places, values), x = f.data, cp.Variable((10, 10))
    assert all(len(set(row)) == 10 for row in places)
    matrix = np.zeros(100)
    matrix[places] = values
    assert_allclose(np.linalg.svd(matrix.reshape(10, 10))[1][:2].sum(), 1)
    cost = cp.sum_squares(cp.vec(x, order="C")[places.ravel()] - values.ravel()) / 2
    limits = [cp.normNuc(x) <= 5, cp.sum(cp.multiply(g.a.sum(0), x)) <= 0]
    best = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
    assert_allclose(average_best(adversary, 200).best_cost, best, atol=1e-5)


@pytest.mark.slow
def test_the_fair_classifier_has_its_sources_data_and_the_right_comparator():
    f, g = drawn(adversary := cj.adversaries.FairClassification(), 2000)
    normal, rng = scipy.stats.multivariate_normal, np.random.default_rng(0)
    classes = normal([2, 2], [[5, 1], [1, 5]]), normal([-2, -2], [[10, 1], [1, 3]])
    for label, expected in zip((1, -1), classes, strict=True):
        assert_allclose(f.a[f.y == label].mean(0), [*expected.mean, 1], atol=0.1)
        assert_allclose(np.cov(f.a[f.y == label][:, :2].T), expected.cov, atol=0.4)
    points = np.concatenate([each.rvs(200_000, rng) for each in classes])
    positive, negative = (each.pdf(points @ [[1, -1], [1, 1]] / 2**0.5) for each in classes)
    covariances = np.cov(positive / (positive + negative), points.T)[0, 1:]
    assert_allclose(g.a[:, 0].mean(0), [*covariances, 0], atol=0.04)

    x, (f, g) = cp.Variable(3), jax.tree.map(lambda rows: rows[:100], (f, g))
    cost = cp.sum(cp.logistic(-cp.multiply(f.y.ravel(), f.a.reshape(-1, 3) @ x))) / 10
    limits = [cp.norm(x) <= 2, cp.abs(g.a[:, 0].mean(0) @ x) <= 0.1]
    best = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
    assert_allclose(average_best(adversary, 100).best_cost, best, atol=1e-5)


@pytest.mark.parametrize(
    "name", ["AdPlacement", "ShortestPath", "MatrixCompletion", "FairClassification"]
)
@pytest.mark.slow
@pytest.mark.sampled("AdPlacement", "FairClassification")
def test_what_an_instance_states_is_borne_out(name):
    for double in (True, False):
        with jax.enable_x64(double):
            out = cj.simulate(cj.policies.Yi2023(), getattr(cj.adversaries, name)(), 30)
            assert (out.status, out.withheld) == (cj.Status.OK, cj.Withheld.NOTHING)
