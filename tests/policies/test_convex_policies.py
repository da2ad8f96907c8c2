"""Algorithms 2 and 3: against the reference loops, within their bounds, and in sweeps."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax import functions as fn
from cocojax.adversaries import (
    ConstraintSatisfaction,
    CutOff,
    PlantedNonSmooth,
    PlantedSmooth,
    Replay,
)
from cocojax.domains import Ball, Box, Simplex
from cocojax.policies import CoverHedge, LyapunovHedge, SinhaVaze2024, SmoothOGD
from cocojax.sweeps.execution import block
from tests import reference
from tests.convex import half_spaces, make_domain
from tests.sweeps.test_sweep import assert_is_the_lone_run

pytestmark = pytest.mark.usefixtures("x64")

EXACT = {"rtol": 0, "atol": 1e-8}
ROUNDS = 300
SQUARE = Box([0, 0], [1, 1])


def instance(domain, seed=0):
    """Centres of costs, and two half-spaces a round, scaled so that values are in [0, 1]."""
    rng = np.random.default_rng(seed)
    a, b = half_spaces(domain.center, ROUNDS, 2, rng, margin=0.1)
    return rng.random((ROUNDS, domain.center.size)), a / 8, b / 8


def play(policy, adversary, **options):
    return cj.simulate(
        policy, adversary, record=cj.Record(actions=True, state=True), comparator=False, **options
    )


def distance(x, center):
    return 0.1 * jnp.sum((x - center) ** 2)


@pytest.mark.parametrize(
    ("kind", "custom"), [("box", False), ("box", True), ("ball", False), ("simplex", False)]
)
@pytest.mark.slow
@pytest.mark.sampled("box-True", "simplex-False")
def test_algorithm_2(kind, custom):
    domain = make_domain(kind, 2 + (kind == "simplex"))[0]
    centers, a, b = instance(domain)
    costs = fn.Custom(distance, centers) if custom else fn.SquaredDistance(centers, 0.1)
    adversary = Replay(domain, costs, fn.Affine(a, b), lipschitz=0.7)
    points = np.asarray(cj.covers.lattice(domain, 0.1).points)
    fs = [lambda x, c=c: 0.1 * np.sum((x - c) ** 2) for c in centers]
    gs = [lambda x, t=t: a[t] @ x + b[t] for t in range(ROUNDS)]
    for beta, budget in [(1.0, 0.0), (0.9, 50.0)]:
        out = play(CoverHedge(beta=beta, budget=budget, delta=0.1), adversary)
        expected, _ = reference.algorithm_2(points, fs, gs, 0.07, beta, budget)
        assert_allclose(out.actions, expected, **EXACT)
        signed = np.array([g(x).max() for g, x in zip(gs, expected, strict=True)])
        violated = np.maximum(signed, 0)
        scores = [out.signed_violation, out.ccv, out.squared_violation]
        assert_allclose(scores, [signed.sum(), violated.sum(), (violated**2).sum()], **EXACT)


PROJECTIONS = {
    "box": lambda domain, x: np.clip(x, domain.lower, domain.upper),
    "ball": lambda _, x: 0.1 + (x - 0.1) / max(1, np.linalg.norm(x - 0.1) / 0.9),
    "simplex": lambda _, x: reference.project_on_simplex(x),
}


@pytest.mark.parametrize("kind", PROJECTIONS)
@pytest.mark.slow
def test_algorithm_3(kind):
    domain = make_domain(kind)[0]
    centers, a, b = instance(domain)
    adversary = Replay(domain, fn.SquaredDistance(centers, 0.1), fn.SquaredHinge(a, b))
    smoothness = max(0.2, 2 * (a**2).sum(-1).max())

    def hinge(t, x):
        i = np.argmax(a[t] @ x + b[t])
        excess = max(a[t, i] @ x + b[t, i], 0)
        return excess**2, 2 * excess * a[t, i]

    fs = [lambda x, c=c: (None, 0.2 * (x - c)) for c in centers]
    gs = [partial(hinge, t) for t in range(ROUNDS)]
    geometry = np.asarray(domain.center), partial(PROJECTIONS[kind], domain), float(domain.diameter)
    for beta, budget in [(0.5, 0.0), (1.0, 0.0), (1.0, 5.0)]:
        expected = reference.algorithm_3(*geometry, smoothness, fs, gs, beta, budget)
        assert_allclose(
            play(SmoothOGD(beta=beta, budget=budget), adversary).actions, expected, **EXACT
        )


@pytest.mark.parametrize("policy", [CoverHedge(beta=1, delta=0.1), SmoothOGD(beta=1)])
@pytest.mark.slow
@pytest.mark.sampled("CoverHedge")
def test_rescaling_plays_the_mapped_problem(policy):
    centers, a, b = instance(SQUARE)
    large = Replay(SQUARE, fn.SquaredDistance(centers, 30.0), fn.SquaredHinge(40 * a, 40 * b))
    problem = large.problem(ROUNDS)
    cost_unit, unit = 2 * problem.cost_range[1], problem.max_violation
    mapped = Replay(
        SQUARE,
        fn.SquaredDistance(centers, 30 / cost_unit, 0.5),
        fn.SquaredHinge(40 * a / unit**0.5, 40 * b / unit**0.5),
    )
    with pytest.raises(cj.InputError, match="rescale=True"):
        cj.simulate(policy, large)
    assert_allclose(
        play(policy, large, rescale=True).actions, play(policy, mapped).actions, **EXACT
    )


def test_the_cover_bounds_are_algorithm_1s_plus_the_covers_error():
    adversary = PlantedNonSmooth(SQUARE)
    problem, cover = adversary.problem(500), cj.covers.greedy(SQUARE, 0.2)
    experts = LyapunovHedge(budget=3).bounds(cj.adversaries.expert_problem(cover.size, 500))
    bounds = CoverHedge(budget=3, cover=cover).bounds(problem)
    assert_allclose(bounds, np.array(experts) + problem.lipschitz * 0.2 * 500)


@pytest.mark.parametrize(
    ("policy", "adversary"),
    [
        (CoverHedge(), PlantedNonSmooth(1)),
        (SmoothOGD(), CutOff(4)),
        (SmoothOGD(), PlantedSmooth(make_domain("polytope")[0], constraints=2)),
        (CoverHedge(points=300), CutOff(SQUARE, smooth=False)),
        (SinhaVaze2024(), PlantedNonSmooth(Simplex(3))),
    ],
)
@pytest.mark.slow
@pytest.mark.sampled("CoverHedge-PlantedNonSmooth", "SmoothOGD-CutOff")
def test_no_run_exceeds_its_bounds(policy, adversary):
    @settings(max_examples=12)
    @given(st.floats(0.6, 1), st.just(0.0) | st.floats(0, 20), st.floats(0, 1), st.integers(0, 99))
    def check(beta, budget, cost_noise, seed):
        tuned = (
            dataclasses.replace(policy, beta=beta, budget=budget)
            if hasattr(policy, "beta")
            else policy
        )
        noisy = dataclasses.replace(adversary, cost_noise=cost_noise)
        out = cj.simulate(tuned, noisy, 2000, jax.random.key(seed))
        assert out.regret <= out.regret_bound
        assert 0 < out.ccv <= out.ccv_bound

    check()


@pytest.mark.slow
def test_what_the_smooth_theorem_does_not_cover_is_played_but_not_certified():
    centers, a, b = instance(SQUARE)
    smooth, hinge = fn.SquaredDistance(centers, 0.1), fn.SquaredHinge(a, b)
    custom, ranges = fn.Custom(distance, centers), {"smoothness": 1, "cost_range": (0, 1)}

    def certified(*functions, **constants):
        problem = Replay(SQUARE, *functions, **constants).problem(ROUNDS)
        return bool(np.isfinite(SmoothOGD().bounds(problem).ccv))

    assert certified(smooth, hinge)
    assert certified(custom, hinge, **ranges, self_bounding=True)
    assert not certified(custom, hinge, **ranges)
    assert not certified(smooth, hinge, smoothness=0.01)
    assert not certified(smooth, fn.Affine(a, b))
    out = cj.simulate(SmoothOGD(), Replay(SQUARE, fn.Affine(centers / 2), hinge, smoothness=1))
    assert out.status == cj.Status.OK
    assert np.isfinite(out.regret)
    assert np.isnan([out.regret_bound, out.ccv_bound]).all()


@pytest.mark.slow
def test_custom_functions_on_a_large_cover_sweep_as_built_in_ones_do():
    centers, a, b = instance(SQUARE)
    adversaries = [
        Replay(SQUARE, costs, fn.Affine(a, b), lipschitz=0.7)
        for costs in (fn.Custom(distance, centers), fn.SquaredDistance(centers, 0.1))
    ]
    ds = cj.sweep(CoverHedge(points=400**2), adversaries, comparator=False)
    for name in ("cost", "ccv"):
        assert_allclose(*ds[name].values.ravel(), **EXACT)


def test_a_cover_watches_the_range_of_custom_functions():
    centers, a, b = instance(SQUARE)
    adversary = Replay(SQUARE, fn.Custom(distance, 9 * centers), fn.Affine(a, b), lipschitz=3)
    with pytest.warns(cj.RunWarning, match="left the range"):
        play(CoverHedge(delta=0.1), adversary)


@pytest.mark.parametrize(
    ("policy", "source"),
    [
        (LyapunovHedge(beta=1), cj.adversaries.PunishFavourite()),
        (CoverHedge(beta=1), CutOff(Box(0, 1), smooth=False, depth=1)),
        (SmoothOGD(beta=1), CutOff(5, depth=1)),
    ],
)
@pytest.mark.slow
@pytest.mark.sampled("SmoothOGD-*")
def test_with_zero_costs_ccv_is_logarithmic(policy, source):
    short, long = (cj.simulate(policy, ConstraintSatisfaction(source), T) for T in (200, 20_000))
    assert 0 < short.ccv <= short.ccv_bound
    assert 0 < long.ccv <= long.ccv_bound
    # The bound is O(ln T), or O(ln² T) on a cover, whose size grows with T.
    assert long.ccv_bound / short.ccv_bound <= (np.log(20_000) / np.log(200)) ** (
        1 + isinstance(policy, CoverHedge)
    )


@pytest.mark.parametrize(
    "adversary", [PlantedSmooth(7, constraints=3), PlantedNonSmooth(Simplex(4)), CutOff(SQUARE)]
)
@pytest.mark.slow
@pytest.mark.sampled("CutOff")
def test_generated_problems_keep_their_promises(adversary):
    record = cj.Record(functions=True, actions=True)
    out = cj.simulate(SinhaVaze2024(), adversary, 100, record=record, comparator=False)
    stated = adversary.problem(100)
    found = Replay(adversary.domain, out.costs, out.constraints).problem(100)
    assert 0 <= found.cost_range[0] <= found.cost_range[1] <= 1
    assert found.max_violation <= 1
    assert found.lipschitz <= stated.lipschitz * (1 + 1e-12)
    assert found.smoothness <= stated.smoothness * (1 + 1e-12)
    assert (
        jax.vmap(cj.violation, (0, None))(out.constraints, adversary.feasible_point).max() < 1e-15
    )
    if isinstance(adversary, CutOff):
        assert jax.vmap(cj.violation)(out.constraints, out.actions).min() > 0


@pytest.mark.slow
def test_a_convex_sweep_gives_each_run_its_own_seeds_comparator():
    policies = {"cover": CoverHedge(points=50), "smooth": SmoothOGD()}
    adversaries, record = [PlantedSmooth(), PlantedSmooth(spread=0.1)], cj.Record(rounds=[7, 60])
    ds = cj.sweep(policies, adversaries, 60, seeds=3, beta=[0.5, 0.7, 1], record=record)
    assert ds.best_action.dims[-1] == "coordinate"
    for name, adversary, beta, seed in [
        ("cover", 1, 0.7, 2),
        ("smooth", 0, 1, 1),
        ("smooth", 1, 0.5, 2),
    ]:
        cell = ds.sel(policy=name, beta=beta, seed=seed).isel(adversary=adversary)
        lone = dataclasses.replace(policies[name], beta=beta)
        assert_is_the_lone_run(
            cell, lone, adversaries[adversary], 60, tolerance=1e-6, record=record
        )
    assert_allclose(ds.regret_curve.sel(round=60), ds.regret, atol=1e-10)


@pytest.mark.slow
def test_an_adaptive_convex_sweep_in_segments(monkeypatch):
    monkeypatch.setattr(block, "_SEGMENT_UPDATES", 2**16)
    ds = cj.sweep(SmoothOGD(), CutOff(), 600, axes={"budget": [0, 1, 2, 3]}).squeeze()
    assert_is_the_lone_run(ds.sel(budget=2), SmoothOGD(budget=2), CutOff(), 600, tolerance=1e-6)


@pytest.mark.slow
def test_a_whole_replay_can_be_traced_and_differentiated():
    centers, a, b = instance(SQUARE)

    def ccv(adversary):
        return cj.simulate(CoverHedge(beta=1, delta=0.1), adversary, comparator=False).ccv

    def shifted(step):
        return Replay(
            SQUARE, fn.SquaredDistance(centers + step, 0.1), fn.Affine(a, b), lipschitz=0.7
        )

    gradient = jax.jit(jax.grad(ccv))(shifted(0))
    assert_allclose(
        gradient.costs.center.sum(), (ccv(shifted(1e-6)) - ccv(shifted(-1e-6))) / 2e-6, rtol=1e-5
    )


def test_a_cover_holds_no_table_of_rounds():
    def memory(horizon):
        run = jax.jit(
            lambda: cj.simulate(
                CoverHedge(points=10**5), PlantedSmooth(SQUARE), horizon, comparator=False
            )
        )
        return run.lower().compile().memory_analysis().temp_size_in_bytes

    assert memory(10**4) <= cj.covers.estimate(SQUARE, points=10**5).bytes


def test_without_the_comparator_nothing_is_claimed():
    out = play(SmoothOGD(), PlantedSmooth(Ball(np.zeros(1000), 2)), horizon=20)
    assert (out.status, out.feasible) == (cj.Status.OK, False)
    assert_array_equal([out.regret, out.ccv_bound, out.min_budget], np.nan)


@pytest.mark.slow
def test_a_second_policy_does_not_compile_the_comparator_again(compilations):
    adversary = PlantedSmooth(1, constraints=3)
    first = cj.simulate(SmoothOGD(), adversary, 7)
    assert [event for event in compilations if "comparator" in event["fun_name"]]
    compilations.clear()
    second = cj.simulate(cj.policies.Yi2023(), adversary, 7)
    assert not [event for event in compilations if "comparator" in event["fun_name"]]
    assert second.best_cost == first.best_cost
