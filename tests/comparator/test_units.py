"""The best action in hindsight does not depend on the units, and OK means that it is accurate."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax import functions as fn
from cocojax.adversaries import Replay
from cocojax.comparator.best_point import best_point
from cocojax.domains import Ball, Box, Polytope, Simplex
from tests.units import COMPARATORS, COSTS, Stay, random_case, smooth_problem

pytestmark = [
    pytest.mark.filterwarnings("ignore::cocojax.RunWarning"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]
PROMISED = {False: 1e-3, True: 1e-6}


def twice(values):
    return np.stack([np.asarray(values, float)] * 2)


def never(d):
    return fn.Affine(np.zeros((2, d)), -np.ones(2))


def assert_accurate(cases, x64):
    with jax.enable_x64(x64):
        ok, best, cost = np.array([case.solved() for case in cases]).T
    exact = np.array([case.best_cost for case in cases])
    errors = np.abs(best - exact) / np.maximum(np.abs(cost), np.abs(exact))
    assert ok.mean() >= 0.95
    assert errors[ok == 1].max() <= PROMISED[x64]


# Each compiles. The first six cover every size of solver, comparator and precision.
_FIRST = [(2, "fixed", False), (100, "fixed", False), (10, "average", True)]
_FIRST += [(40, "dynamic", False), (30, "dynamic", True), (40, "average", True)]
_ALL = itertools.product([2, 10, 30, 40, 100], ["fixed", "average", "dynamic"], [False, True])


@pytest.mark.parametrize(("d", "comparator", "x64"), list(dict.fromkeys([*_FIRST, *_ALL])))
@pytest.mark.slow
@pytest.mark.sampled("2-fixed-False", "10-average-True", "40-dynamic-False")
def test_random_problems_in_awkward_units(d, comparator, x64):
    cost = COSTS[(d // 10 + COMPARATORS.index(comparator) + x64) % len(COSTS)]
    kinds = ["fixed", "budget"] if comparator == "fixed" else [comparator]
    seeds = range(20 if d <= 10 else 4)
    assert_accurate([random_case(seed, d, cost, kind) for seed in seeds for kind in kinds], x64)


@pytest.mark.parametrize(
    ("d", "cost", "options"),
    [
        (8, "affine", {"domain": "slice", "loose": 1e6}),
        (210, "affine", {"loose": 1e4}),
        (10, "squares", {"equalities": 3}),
        (10, "custom", {"loose": 1e9}),
        (40, "squares", {"domain": "ball"}),
        (40, "affine", {"equalities": 10}),
        (8, "logistic", {"domain": "polytope"}),
    ],
)
@pytest.mark.slow
@pytest.mark.sampled("8-affine-*", "10-squares-*")
def test_loose_bounds_equalities_and_other_domains(d, cost, options):
    for seed in range(1 if d > 100 else 6):
        case = random_case(seed, d, cost, "fixed", **options)
        ok, best, _ = case.solved()
        assert ok
        assert_allclose(best, case.best_cost, rtol=1e-3)


@pytest.mark.slow
def test_one_large_feature_in_forty_dimensions():
    rng, rounds, d = np.random.default_rng(1), 150, 40
    a = rng.normal(size=(rounds, d))
    y = a @ rng.normal(size=d) / d**0.5 + 0.1 * rng.normal(size=rounds)
    a[:, 3] *= 1e4
    costs, limits = fn.LeastSquares(a, y), fn.Affine(np.zeros(d), -1.0)
    out = cj.simulate(Stay(), Replay(Ball(np.zeros(d), 10), costs, limits))
    assert out.status == cj.Status.OK
    assert_allclose(out.best_cost, np.linalg.lstsq(a, y)[1] / 2, rtol=1e-4)


@pytest.mark.parametrize("d", [2, 40])
@pytest.mark.slow
@pytest.mark.sampled("2")
def test_neither_a_wide_coordinate_nor_a_large_constraint_excuses_a_small_one(d):
    share, money = np.eye(d)[:2]
    # share ≤ 0.2 and share ≥ 0.201 in thousandths, beside money = 654,321 in units of 10⁻⁴.
    rows = [1e-3 * share, -1e-3 * share, 1e4 * money, -1e4 * money]
    limits = fn.Affine(twice(rows), twice([-2e-4, 2.01e-4, -6.54321e9, 6.54321e9]))
    box = Box(0, np.r_[1, np.full(d - 1, 1e6)])
    out = cj.simulate(Stay(), Replay(box, fn.Affine(twice(money - share)), limits))
    assert out.status == cj.Status.INFEASIBLE


def test_a_given_comparator_is_judged_by_the_narrow_coordinate():
    box, e = Box([0, 0], [1e6, 1]), twice([0, 1])
    problem = Replay(box, fn.Affine(-e), fn.Affine(e, -0.5))
    feasible = [cj.simulate(Stay(), problem, comparator=[9e5, y]).feasible for y in (0.5, 0.501)]
    assert feasible == [True, False]
    with pytest.raises(cj.InputError, match="outside the domain"):
        cj.simulate(Stay(), problem, comparator=[9e5, -0.01])


@pytest.mark.parametrize(
    "domain", [Box([0, 0], [1e6, 1]), Polytope(np.r_[-np.eye(2), np.eye(2)], [0, 0, 1e6, 1])]
)
@pytest.mark.slow
def test_so_is_an_action(domain):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Plays(Stay):
        share: float = 1.0

        def act(self, state):
            return state.at[1].set(self.share)

    problem = Replay(domain, fn.Affine(twice([0, 1])), never(2))
    statuses = [cj.simulate(Plays(0.0, y), problem, comparator=False).status for y in (1.0, 1.01)]
    assert statuses == [cj.Status.OK, cj.Status.OUTSIDE_DOMAIN]
    assert [bool(domain.contains([1e6, y])) for y in (1.0, 1.01)] == [True, False]


def test_so_is_an_adversarys_own_best_action():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Claims:
        share: float

        def problem(self, horizon):
            return cj.Problem(Box([0, 0], [1e6, 1]), horizon)

        def draw(self, key, index):
            return fn.Affine(jnp.array([1e-6, -1])), fn.Affine(jnp.array([0, 1.0]), -0.5)

        def best_action(self, costs, constraints, budget):
            return jnp.array([0, self.share]), 0.0

    statuses = [cj.simulate(Stay(), Claims(share), 3).status for share in (0.5, 0.45, 0.55)]
    assert statuses == [cj.Status.OK, *[cj.Status.WRONG_BEST_ACTION] * 2]


def test_a_best_cost_that_rounding_leaves_in_doubt_is_not_ok():
    """Two discs touch, but for rounding. Easing them by ε frees the cost by √ε."""
    centers, radii = np.array([[100.1, 0], [100.7, 0]]), np.full(2, 0.3)
    discs = fn.SquaredDistance(twice(centers), 1.0, twice(-(radii**2) * (1 - 1e-4)))
    problem = Replay(Box([100, -1], [101, 1]), fn.Affine(twice([0, 1]), 0.01), discs)
    out = cj.simulate(Stay(), problem)
    assert out.status == cj.Status.NOT_CONVERGED
    assert np.isnan(out.regret)
    assert "float64" in out.message


def _power(x, data):
    return jnp.sum((x - data["lower"]) ** 1.5) - data["gain"] @ x


def _entropy(x, price):
    return jnp.sum(x * jnp.log(x) + price * x)


@pytest.mark.parametrize(("d", "lower"), [(2, 0.0), (210, 0.375), (2, 0.375)])
@pytest.mark.slow
@pytest.mark.sampled("2-0.0", "210-*")
def test_a_cost_that_is_defined_only_on_the_domain(d, lower):
    gain = np.resize([1.0, -1], d)
    costs = fn.Custom(_power, {"lower": np.full(2, lower), "gain": twice(gain)})
    out = cj.simulate(Stay(), Replay(Box(np.full(d, lower), 1.3), costs, never(d)))
    assert out.status == cj.Status.OK
    assert_allclose(out.best_cost, -4 / 27 * d, rtol=1e-4)


@pytest.mark.slow
def test_such_a_cost_has_a_gradient_at_the_edge():
    def best_cost(gain):
        costs = fn.Custom(_power, {"lower": np.zeros(2), "gain": jnp.stack([gain] * 2)})
        out = cj.simulate(Stay(), Replay(Box([0, 0], 1), costs, never(2)))
        return jnp.append(out.best_action, out.best_cost)

    # The best action is (4·gain²/9, 0).
    slopes = jax.jit(jax.jacrev(best_cost))(jnp.array([1.0, -1]))
    assert_allclose(slopes, [[8 / 9, 0], [0, 0], [-8 / 9, 0]], atol=1e-3)


@pytest.mark.parametrize("n", [5, 50])
@pytest.mark.slow
@pytest.mark.sampled("5")
def test_entropy_on_a_simplex(n):
    price = np.linspace(0, 30, n)
    out = cj.simulate(Stay(), Replay(Simplex(n), fn.Custom(_entropy, twice(price)), never(n)))
    assert out.status == cj.Status.OK
    assert_allclose(out.best_cost, -2 * np.log(np.exp(-price).sum()), atol=1e-5)


@pytest.mark.parametrize("kind", ["fixed", "budget"])
@pytest.mark.slow
@pytest.mark.sampled("fixed")
def test_the_gradient_in_awkward_units_is_that_of_finite_differences(kind):
    @jax.jit
    def best_cost(b, domain, costs, a, budget):
        return best_point(domain, (costs, fn.Affine(a, b)), len(b), budget).cost.value

    slope = jax.jit(jax.grad(best_cost))
    for seed in range(10):
        domain, (costs, limits), budget, *_ = random_case(seed, 4, "affine", kind)
        rest = domain, costs, limits.a, budget
        way = np.abs(limits.a) @ (domain.upper - domain.lower)
        with jax.enable_x64(True):
            ends = [float(best_cost(limits.b + step * way, *rest)) for step in (1e-6, -1e-6)]
        found = np.sum(np.asarray(slope(limits.b, *rest)) * way)
        assert_allclose(found, (ends[0] - ends[1]) / 2e-6, rtol=5e-3, atol=1e-3 * abs(ends[0]))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
@pytest.mark.sampled("False")
def test_of_two_thousand_smooth_problems_none_that_is_ok_has_a_nan_gradient(x64):
    def regret(moves):
        out = cj.simulate(Stay(), Replay(Ball(np.zeros(3), 1.0), *moves))
        return out.regret, (out.status, out.best_action)

    problems = jax.tree.map(lambda *leaves: np.stack(leaves), *map(smooth_problem, range(2000)))
    with jax.enable_x64(x64):
        each = jax.jit(lambda problems: jax.lax.map(jax.grad(regret, has_aux=True), problems))
        slopes, (status, best) = jax.device_get(each(problems))
    ok = status == cj.Status.OK
    assert ok.mean() > 0.99
    assert all(np.isfinite(leaf[ok]).all() for leaf in jax.tree.leaves(slopes))
    # By the envelope theorem, since the policy stays at zero.
    assert_allclose(slopes[0].y[ok], np.einsum("ntd,nd->nt", problems[0].a, best)[ok], atol=1e-3)


def test_a_polytope_may_be_far_longer_than_it_is_wide():
    widths = np.array([1e9, 1, 1e-4])
    rows = np.r_[-np.eye(3), [1 / widths]]
    polytope = Polytope(rows, [0, 0, 0, 1])
    assert_allclose(polytope.bounding_box()[1], widths, rtol=1e-6)
    face = Polytope(-np.eye(3), np.zeros(3), [1 / widths], [1])
    points = np.random.default_rng(0).random((20, 3)) * widths
    assert_allclose(np.asarray(face.project(points), float) @ (1 / widths), 1, rtol=1e-5)
