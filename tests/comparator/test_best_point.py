"""The convex comparator, against cvxpy."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax import functions as fn
from cocojax.adversaries import Replay
from cocojax.comparator.best_point import best_point
from cocojax.domains import Ball, Box, Simplex
from cocojax.policies import SinhaVaze2024
from tests.convex import DOMAINS, FAMILIES, half_spaces, make_domain, make_family

pytestmark = pytest.mark.usefixtures("x64")

ROUNDS = 40


@partial(jax.jit, static_argnums=2)
def solve(domain, moves, rounds, budget):
    return best_point(domain, moves, rounds, budget)


def stacked(functions, rounds):
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, np.shape(leaf) or rounds), functions)


def assert_matches(domain, holds, cost, constraint, rounds, budgets, within=1e-6):
    """`cost` and `constraint` each pair our functions with their values in cvxpy."""
    x = cp.Variable(domain.center.size)
    for budget in budgets:
        best = solve(domain, stacked((cost[0], constraint[0]), rounds), rounds, budget)
        signed = constraint[1](x)
        allowed = cp.sum(cp.pos(signed)) <= budget if budget else constraint[-1](x) <= 0
        programme = cp.Problem(cp.Minimize(cp.sum(cost[1](x)) / rounds), [*holds(x), allowed])
        programme.solve(cp.CLARABEL)
        assert best.converged & best.feasible
        assert_allclose(best.cost.value / rounds, programme.value, atol=within, rtol=0)
        assert 0 <= best.gap <= within * rounds
        assert best.cost.value - best.gap <= (programme.value + 1e-7) * rounds


def affine_constraints(planted, rounds, rng, **options):
    a, b = half_spaces(planted, rounds, 2, rng, **options)
    return fn.Affine(a, b), lambda x: cp.maximum(a[:, 0] @ x + b[:, 0], a[:, 1] @ x + b[:, 1])


# Each pair compiles, so this is a sample. benchmarks/comparator.py runs them all, at T = 200.
@pytest.mark.parametrize(("family", "kind"), list(zip(FAMILIES, DOMAINS * 2, strict=False)))
@pytest.mark.slow
@pytest.mark.sampled("hinge-box", "l1-polytope", "squares-own")
def test_every_family_as_a_cost(family, kind):
    rng, (domain, holds) = np.random.default_rng(0), make_domain(kind)
    cost, constraint = (
        make_family(family, ROUNDS, 3, rng),
        affine_constraints(domain.center, ROUNDS, rng),
    )
    assert_matches(domain, holds, cost, constraint, ROUNDS, budgets=[0.0, 1.5, 1e3])


@pytest.mark.parametrize("family", ["distance", "l1"])
@pytest.mark.slow
def test_curved_and_kinked_constraints(family):
    rng, (domain, holds) = np.random.default_rng(0), make_domain("box")
    sequence, in_cvxpy = make_family(family, ROUNDS, 3, rng)
    limits = in_cvxpy(cp.Constant(np.zeros(3))).value + 0.3
    constraint = (
        type(sequence)(sequence.center, sequence.weight, -limits),
        lambda x: in_cvxpy(x) - limits,
    )
    assert_matches(
        domain, holds, make_family("affine", ROUNDS, 3, rng), constraint, ROUNDS, [0.0, 1.5]
    )


def test_a_users_flat_domain():
    @jax.tree_util.register_static
    class Flat:
        center, diameter, project = np.full(6, 1 / 6), 2**0.5, staticmethod(Simplex(6).project)

    rng, holds = np.random.default_rng(0), make_domain("simplex", 6)[1]
    cost, constraint = (
        make_family("l1", ROUNDS, 6, rng),
        affine_constraints(Flat.center, ROUNDS, rng),
    )
    assert_matches(Flat(), holds, cost, constraint, ROUNDS, [0.0, 1.5])


def test_a_squared_hinge_is_held_to_its_inner_constraint():
    rng, (domain, holds) = np.random.default_rng(0), make_domain("box")
    a, b = (part[:, 0] for part in half_spaces(domain.center, ROUNDS, 1, rng))
    constraint = fn.SquaredHinge(a, b), lambda x: cp.square(cp.pos(a @ x + b)), lambda x: a @ x + b
    assert_matches(
        domain, holds, make_family("affine", ROUNDS, 3, rng), constraint, ROUNDS, [0.0, 0.5]
    )


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("how", ["half-spaces", "hinges", "distance", "corner"])
@pytest.mark.slow
@pytest.mark.sampled("half-spaces-False", "distance-True")
def test_a_feasible_set_of_one_point(how, x64):
    rng, point = np.random.default_rng(0), np.array([0.15, -0.2, 0.1])
    domain, (a, b) = make_domain("box")[0], half_spaces(point, ROUNDS, 2, rng, margin=0)
    if how == "corner":
        domain, a, b = Box(point, 1), np.ones_like(a), np.full_like(b, -point.sum())
    constraints = fn.SquaredHinge(a, b) if how == "hinges" else fn.Affine(a, b)
    if how == "distance":
        constraints = fn.SquaredDistance(np.tile(point, (ROUNDS, 1)))
    costs = make_family("affine", ROUNDS, 3, rng)[0]
    with jax.enable_x64(x64):
        best = solve(domain, stacked((costs, constraints), ROUNDS), ROUNDS, 0.0)
    assert best.converged & best.feasible
    assert_allclose(np.asarray(best.action), point, atol=1e-10 if x64 else 2e-5)


def test_a_constraint_that_only_touches_the_ball():
    moves = fn.Affine(np.array([[0.0, 1]])), fn.Affine(np.array([[-1.0, 0]]), 1.0)
    best = solve(Ball([0, 0], 1), stacked(moves, 1), 1, 0.0)
    assert best.feasible
    assert_allclose(best.action, [1, 0], atol=1e-6)


@pytest.mark.slow
def test_ten_thousand_rounds_in_fifty_dimensions():
    rng, (domain, holds) = np.random.default_rng(0), make_domain("ball", 50)
    a, b = (part[:, 0] for part in half_spaces(domain.center, 10**4, 1, rng))
    cost, constraint = make_family("affine", 10**4, 50, rng), (fn.Affine(a, b), lambda x: a @ x + b)
    assert_matches(domain, holds, cost, constraint, 10**4, [0.0])


@pytest.mark.slow
def test_infeasibility_is_recognised_under_vmap_with_the_budget_that_would_do():
    def run(gap):
        apart = fn.Affine(np.array([[1.0, 1], [-1, -1]]), jnp.array([-1, 1 + gap]))
        return cj.simulate(
            SinhaVaze2024(), Replay(Box([0, 0], 1), fn.Affine([[1, 0], [1, 0]]), apart)
        )

    out = jax.vmap(run)(jnp.array([-0.5, 0, 1e-9, 0.25]))
    assert_array_equal(out.status, [0, 0, cj.Status.INFEASIBLE, cj.Status.INFEASIBLE])
    assert_allclose(out.min_budget, [0, 0, 1e-9, 0.25], atol=1e-9)
    assert_array_equal(np.isnan(out.regret), [False, False, True, True])
    assert np.isfinite(out.ccv).all()


def test_a_search_that_fails_is_a_status():
    def undefined_far_out(x, slope):
        return slope * x[0] + 0 * jnp.sqrt(0.5 + x[0])

    adversary = Replay(
        Box(-1, 1), fn.Custom(undefined_far_out, np.ones(1)), fn.Affine([[0]]), lipschitz=1
    )
    with pytest.warns(cj.RunWarning, match="did not converge"):
        out = cj.simulate(SinhaVaze2024(), adversary)
    assert out.status == cj.Status.NOT_CONVERGED
    assert np.isfinite(out.cost)
    assert np.isnan([out.regret, out.best_cost, out.regret_bound]).all()


@pytest.mark.slow
def test_rounds_that_tie_for_the_worst_are_not_all_overlooked():
    # Without XLA's optimisations, these values and their maximum are rounded differently.
    costs = fn.SquaredDistance(np.ones((600, 1)), 10.0)
    hinge = fn.SquaredHinge(np.full((600, 1), 1.32), np.full(600, 0.9))
    out = cj.simulate(
        cj.policies.Yi2023(), cj.adversaries.Replay(cj.domains.Box(-1, 1), costs, hinge)
    )
    assert_allclose(out.best_action, -0.9 / 1.32)


WIDE = 210  # Too many dimensions for the ellipsoid method to step in.


@pytest.mark.parametrize(
    ("family", "kind"),
    [
        ("affine", "simplex"),
        ("custom", "box"),
        ("l1", "ball"),
        ("distance", "box"),
        ("squares", "ball"),
        ("logistic", "ball"),
    ],
)
@pytest.mark.slow
@pytest.mark.sampled("affine-simplex", "l1-ball")
def test_many_dimensions(family, kind):
    rng, (domain, holds) = np.random.default_rng(0), make_domain(kind, WIDE)
    rounds = ROUNDS if family == "l1" else 300
    cost = make_family(family, rounds, WIDE, rng)
    constraint = affine_constraints(domain.center, rounds, rng, margin=0.03)
    assert_matches(domain, holds, cost, constraint, rounds, [0.0, 1.5], within=1e-5)


@pytest.mark.slow
def test_many_dimensions_with_nothing_feasible_or_with_a_nan():
    rng, (domain, holds) = np.random.default_rng(0), make_domain("ball", WIDE)
    (a, b), x = half_spaces(domain.center, 300, 1, rng), cp.Variable(WIDE)
    costs = make_family("affine", 300, WIDE, rng)[0]
    least = cp.Problem(cp.Minimize(cp.sum(cp.pos(a[:, 0] @ x + b[:, 0] + 0.3))), holds(x))
    best = solve(domain, (costs, fn.Affine(a, b + 0.3)), 300, 1.0)
    assert best.converged & ~best.feasible
    assert_allclose(best.min_budget, least.solve(cp.CLARABEL), rtol=1e-6)
    b[7] = np.nan
    assert not solve(domain, (costs, fn.Affine(a, b)), 300, 1.0).converged


@pytest.mark.slow
def test_a_cost_that_is_undefined_outside_the_domain():
    rng, domain = np.random.default_rng(0), Box(np.full(WIDE, 0.01), 1)
    prices = rng.uniform(0.5, 8, (1, WIDE))
    costs = fn.Custom(lambda x, price: jnp.sum(x * jnp.log(x) + price * x), prices)
    best = solve(domain, (costs, fn.Affine(np.zeros((1, WIDE)), -np.ones(1))), 1, 0.0)
    x = np.clip(np.exp(-1 - prices[0]), 0.01, 1)
    assert best.converged
    assert_allclose(best.cost.value, np.sum(x * np.log(x) + prices[0] * x), atol=1e-4)


@pytest.mark.slow
def test_the_gradient_in_many_dimensions_is_the_multipliers():
    rng, (domain, holds) = np.random.default_rng(0), make_domain("box", WIDE)
    costs, in_cvxpy = make_family("distance", ROUNDS, WIDE, rng)
    a, b = (part[:, 0] for part in half_spaces(domain.center, ROUNDS, 1, rng))
    costs, x = stacked(costs, ROUNDS), cp.Variable(WIDE)
    within = a @ x + b <= 0
    cp.Problem(cp.Minimize(cp.sum(in_cvxpy(x))), [*holds(x), within]).solve(cp.CLARABEL)
    slopes = jax.grad(lambda b: solve(domain, (costs, fn.Affine(a, b)), ROUNDS, 0.0).cost.value)(b)
    assert_allclose(slopes, within.dual_value, atol=1e-3 * within.dual_value.max())


@pytest.mark.slow
def test_the_ellipsoid_method_steps_in(monkeypatch):
    monkeypatch.setattr("cocojax.comparator.multipliers._MOST_CHECKS", 0)
    rng, (domain, holds) = np.random.default_rng(0), make_domain("box", 31)
    cost, constraint = make_family("affine", 9, 31, rng), affine_constraints(domain.center, 9, rng)
    assert_matches(domain, holds, cost, constraint, 9, [0.0])
