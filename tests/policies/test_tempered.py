"""The tempered policies: their rules, their bounds, and the limits that the docs give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import (
    CutOff,
    PiecewiseConvex,
    PiecewiseExperts,
    ReactiveExperts,
    Replay,
    Table,
)
from cocojax.domains import Ball, Box, Simplex
from cocojax.functions import Affine, Custom, SquaredDistance, SquaredHinge
from cocojax.policies import TemperedCoverHedge, TemperedHedge, TemperedOGD
from tests import reference_tempered as reference
from tests.certificates.test_bounds import adaptive_adversaries, tables
from tests.convex import half_spaces
from tests.instances import as_custom, random_table, random_tables
from tests.public_data import public_file

ACTIONS = cj.Record(actions=True)
SETTINGS = [(0.0, 0.9), (0.0, 0.2), (0.4, 0.9), (25.0, 0.6)]
BUDGETS, THETAS = st.just(0.0) | st.floats(1e-3, 100), st.floats(0.01, 0.99)
LINE, SQUARE = Box(-1, 1), Box([-1, -1], [1, 1])


def assert_plays(out, expected):
    assert_allclose(out.actions, expected[0], atol=1e-10)
    assert_allclose([out.regret_bound, out.ccv_bound], expected[1:], rtol=1e-10)


def square_problem(rounds=80):
    rng = np.random.default_rng(0)
    a, b = half_spaces([-0.4, 0.1], rounds, 2, rng)
    return rng.normal([0.7, 0.4], 0.2, (rounds, 2)), a / 6, b / 6


def largest(a, b):
    return lambda x: ((a @ x + b).max(), a[(a @ x + b).argmax()])


@pytest.mark.parametrize("setting", SETTINGS)
def test_on_experts_it_follows_the_loop(setting, x64):
    out = cj.simulate(TemperedHedge(*setting), random_table(), record=ACTIONS)
    assert_plays(out, reference.hedge(*random_tables(), *setting))


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow
def test_on_a_cover_it_follows_the_loop(setting, x64):
    centers, a, b = square_problem()
    replay = Replay(SQUARE, SquaredDistance(centers, 0.1), Affine(a, b))
    cover = cj.covers.lattice(SQUARE, 0.05)
    out = cj.simulate(TemperedCoverHedge(*setting, delta=0.05), replay, record=ACTIONS)
    points, slack = np.asarray(cover.points), 0.05 * float(replay.problem(80).lipschitz)
    costs = 0.1 * ((points[None] - centers[:, None]) ** 2).sum(2)
    constraints = (a @ points.T + b[:, :, None]).max(1)
    assert_plays(out, reference.cover_hedge(points, slack, costs, constraints, *setting))


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.slow
def test_the_gradient_form_follows_the_loop_and_needs_nothing_stated(setting, x64):
    centers, a, b = square_problem()
    weights = 30.0 * (np.arange(80) > 4)  # The first rounds have no gradient.
    replay = Replay(SQUARE, as_custom(SquaredDistance(centers, weights)), as_custom(Affine(a, b)))
    assert replay.problem(80).lipschitz is replay.problem(80).cost_range is None
    out = cj.simulate(TemperedOGD(*setting), replay, record=ACTIONS)
    gradients = [lambda x, c=c, w=w: 2 * w * (x - c) for c, w in zip(centers, weights, strict=True)]
    geometry = np.zeros(2), lambda x: np.clip(x, -1, 1), 8**0.5
    assert_plays(out, reference.ogd(*geometry, gradients, map(largest, a, b), *setting))


@pytest.mark.parametrize(
    ("limit", "budget", "expected"),
    [
        (0.10, 0, (2822.512269, 0.095475, 145.8876, 48.7322)),
        (0.05, 1, (2822.658528, 0.818893, 193.7279, 84.5164)),
    ],
)
def test_the_check_values_on_stocks(limit, budget, expected, x64):
    returns = scipy.io.loadmat(public_file("nyse-o.mat"))["data"] - 1
    table = Table(0.5 - returns, 5 * np.maximum(0, -returns - limit))
    assert_has_check_values(cj.simulate(TemperedHedge(budget), table), expected)


@pytest.mark.parametrize(
    ("budget", "expected"),
    [
        (0, (-201.298593, 28.524973, 83.8771, 208.8934)),
        (50, (-447.134388, 275.822864, 118.6202, 3675.4580)),
    ],
)
@pytest.mark.slow
def test_the_check_values_on_a_line(budget, expected, x64):
    t = np.arange(1, 1001)
    costs = Affine((-0.6 + 0.4 * np.cos(t))[:, None])
    replay = Replay(LINE, costs, Affine(np.ones((1000, 1)), -0.25 - 0.5 * np.sin(t) ** 2))
    assert_has_check_values(cj.simulate(TemperedOGD(budget), replay), expected)


def assert_has_check_values(out, expected):
    assert_allclose([out.cost, out.ccv], expected[:2], atol=5e-7, rtol=0)
    assert_allclose([out.regret_bound, out.ccv_bound], expected[2:], atol=5e-5, rtol=0)


def assert_within_bounds(out):
    assert np.all(out.regret <= out.regret_bound)
    assert np.all(out.ccv <= out.ccv_bound)


@given(BUDGETS, THETAS, tables() | adaptive_adversaries())
@pytest.mark.slow
def test_no_run_on_experts_passes_a_bound(x64, budget, theta, adversary):
    assert_within_bounds(cj.simulate(TemperedHedge(budget, theta), adversary))


@st.composite
def on_a_line(draw, rounds=1000):
    """Slopes of any scale that change in runs, and walls on either side of a feasible point."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    runs = np.arange(rounds) // draw(st.sampled_from([1, 7, 250]))
    scales = 10 ** (draw(st.sampled_from([0, 3])) * rng.uniform(-1, 1, (2, rounds)))
    slopes, normals = (rng.choice([-1.0, 0, 1], (2, rounds)) * scales)[:, runs]
    room = draw(st.floats(0, 2)) * np.linspace(1, 0.01, rounds) * abs(normals)
    walls = Affine(normals[:, None], -normals * draw(st.floats(-1, 1)) - room - 1e-9)
    return Replay(LINE, Affine(slopes[:, None]), walls)


@given(BUDGETS, THETAS, on_a_line() | st.builds(CutOff, depth=st.floats(0, 0.99)))
@pytest.mark.slow
def test_no_run_of_the_gradient_form_passes_a_bound(x64, budget, theta, adversary):
    assert_within_bounds(cj.simulate(TemperedOGD(budget, theta), adversary, 1000))


@given(BUDGETS, THETAS, on_a_line())
@pytest.mark.slow
def test_no_run_on_a_cover_passes_a_bound(x64, budget, theta, adversary):
    policy = TemperedCoverHedge(budget, theta, points=500)
    assert_within_bounds(cj.simulate(policy, adversary, rescale=True))


@pytest.mark.parametrize("objective", ["ccv", "regret"])
@pytest.mark.parametrize(
    ("policy", "family"),
    [
        (TemperedHedge(), ReactiveExperts(4)),
        (TemperedOGD(), PiecewiseConvex(2)),
        (TemperedHedge(2.0), PiecewiseExperts(4)),
        (TemperedOGD(2.0), PiecewiseConvex(2, smooth=False)),
        (TemperedCoverHedge(points=64), PiecewiseConvex(LINE, smooth=False)),
    ],
    ids=lambda player: type(player).__name__,
)
@pytest.mark.slow
@pytest.mark.sampled("TemperedHedge-ReactiveExperts-ccv", "TemperedOGD-PiecewiseConvex0-regret")
def test_an_attack_gains_ground_but_passes_no_bound(policy, family, objective):
    found = cj.attack(policy, family, 200, objective=objective, steps=40, restarts=4)
    assert np.isfinite(found.history).all()
    assert found.history[:, 0].max() < found.value <= found.bound


@pytest.mark.slow
def test_smooth_constraints_give_a_logarithmic_ccv(x64):
    adversary = cj.adversaries.PlantedSmooth(3)
    out = cj.simulate(TemperedOGD(), adversary, 3000, record=cj.Record(state=True))
    k, smoothness = 2.0, float(adversary.problem(3000).smoothness)
    u = out.ccv_bound**2 / (4 * k * out.state.constraint_squares.value)
    assert out.ccv <= out.ccv_bound <= 8 * k * smoothness * u < 3000 / 4


@pytest.mark.slow
def test_costs_that_double_force_a_linear_ccv(x64):
    t = np.arange(400)
    pushes, walls = Affine(-(2.0**t)[:, None]), Affine((t % 2.0)[:, None], -0.001)
    out = cj.simulate(TemperedOGD(), Replay(LINE, pushes, walls))
    assert 400 / 10 < out.ccv <= out.ccv_bound


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_gradient_form_does_not_depend_on_the_units(scale):
    def played(cost_unit, unit):
        centers, a, b = square_problem()
        replay = Replay(SQUARE, SquaredDistance(centers, cost_unit), Affine(a * unit, b * unit))
        return cj.simulate(TemperedOGD(0.3 * unit), replay, record=ACTIONS, comparator=False)

    assert_allclose(played(1 / scale, scale).actions, played(1.0, 1.0).actions, atol=1e-5)


def test_rescaling_reports_in_the_users_units(x64):
    costs, violations = random_tables()
    out = cj.simulate(TemperedHedge(6.0), Table(8 * costs - 4, 3 * violations), rescale=True)
    unit, most = 2 * abs(8 * costs - 4).max(), 3 * violations.max()
    mapped = (8 * costs - 4) / unit + 0.5, 3 * violations / most
    weights, regret, ccv = reference.hedge(*mapped, 6 / most)
    expected = 3 * (weights * violations).sum(), unit * regret, most * ccv
    assert_allclose([out.ccv, out.regret_bound, out.ccv_bound], expected, rtol=1e-9)


def test_a_sweep_over_theta_and_budget_follows_the_loop():
    axes = {"theta": np.linspace(0.1, 0.95, 16), "budget": [0, 5]}
    ds = cj.sweep(TemperedHedge(), random_table(), axes=axes).squeeze()
    for theta, budget in [(0.1, 0), (0.95, 0), (0.95, 5)]:
        weights, *bounds = reference.hedge(*random_tables(), budget, theta)
        out, ccv = ds.sel(theta=theta, budget=budget), (weights * random_tables()[1]).sum()
        assert_allclose([out.ccv, out.regret_bound, out.ccv_bound], [ccv, *bounds], rtol=1e-4)


@pytest.mark.slow
def test_tuning_keeps_theta_inside_its_open_range():
    tuned = cj.tune(TemperedHedge(3.0, 0.5), random_table(), 100, steps=60, restarts=2)
    assert np.isfinite(tuned.history).all()
    assert (tuned.policy.budget, 0 < tuned.policy.theta < 1) == (3, True)
    assert tuned.value < tuned.history[0, 0]


@pytest.mark.parametrize("kind", [TemperedHedge, TemperedCoverHedge, TemperedOGD])
@pytest.mark.parametrize("theta", [0, 1])
def test_theta_is_strictly_between_0_and_1(kind, theta):
    with pytest.raises(cj.InputError, match=r"theta must be a number in \(0, 1\)"):
        kind(theta=theta)


@pytest.mark.slow
def test_a_lone_expert_and_a_single_point_are_played():
    assert_within_bounds(cj.simulate(TemperedHedge(), Table([[0.5]] * 9, [[0.0]] * 9)))
    slopes = Affine(np.ones((9, 1)), -3.0)
    assert_within_bounds(cj.simulate(TemperedOGD(), Replay(Box(2, 2), slopes, slopes)))


def _bump(x, height):
    return height * (0.25 - x[0] ** 2)


@pytest.mark.parametrize("reason", ["CONVEXITY", "REFUTED"])
@pytest.mark.slow
def test_functions_that_are_seen_not_to_be_convex_get_no_bounds(reason, x64):
    ones = np.ones(200)
    if reason == "CONVEXITY":  # It settles in the higher of two valleys.
        valleys = Custom(
            lambda x, _: jnp.minimum((x[0] - 0.2) ** 2, 9 * (x[0] + 0.9) ** 2 - 1), ones
        )
        adversary = _Knowing(LINE, valleys, Affine(0 * ones[:, None], -1.0))
    else:
        adversary = _Knowing(LINE, Affine(ones[:, None]), Custom(_bump, ones))
    out = cj.simulate(TemperedOGD(), adversary)
    assert (out.status, out.withheld) == (cj.Status.OK, cj.Withheld[reason])


@cj.core.pytree.pytree_dataclass
class _Knowing(Replay):
    def best_action(self, costs, constraints, budget):
        return jnp.array([-1.0 if isinstance(costs, Affine) else -0.9]), 0.0


@pytest.mark.parametrize("domain", [Ball([0, 0, 0], 1), Simplex(3)], ids=["ball", "simplex"])
@pytest.mark.parametrize("slope", [1.0, 1e-9, 1e-25, 0.0])
@pytest.mark.slow
def test_a_constraint_that_nothing_meets_leaves_it_finite_and_inside(domain, slope):
    a = np.random.default_rng(0).normal(size=(500, 3))
    replay = Replay(domain, Affine(a[::-1]), Affine(slope * a, 5.0))
    out = cj.simulate(TemperedOGD(), replay, record=cj.Record(actions=True), comparator=False)
    assert jax.vmap(domain.distance_outside)(out.actions).max() < 1e-4


@pytest.mark.slow
def test_the_gradient_is_finite_as_a_squared_hinge_vanishes():
    def ccv(a):
        replay = Replay(Box(-1, 3), Affine(0 * a), SquaredHinge(a, 0.0))
        return cj.simulate(TemperedOGD(), replay, comparator=False).ccv

    # Each round halves x, so the CCV is a²·Σ 4^(−t).
    assert_allclose(jax.grad(ccv)(jnp.ones((200, 1)))[:3, 0], [2, 1 / 2, 1 / 8], atol=1e-5)
