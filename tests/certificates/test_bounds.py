"""Certified bounds: their values, when they are withheld, and that no run exceeds them."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import ConstraintSatisfaction, PaperExperts, PunishFavourite, Table
from cocojax.policies import AdaptiveHedge, LyapunovHedge, SinhaVaze2024
from tests.instances import random_table

pytestmark = pytest.mark.usefixtures("x64")

# Few shapes, since each compiles. The long ones make the CCV bound less than T.
SHAPES = st.sampled_from([(1, 3), (40, 2), (4000, 2), (4000, 7)])
UNIT = st.floats(0, 1)
HEDGES = st.builds(
    LyapunovHedge,
    beta=UNIT | st.floats(0.85, 1),
    budget=st.just(0.0) | st.floats(0, 100),
    c=st.just(10.0) | st.floats(6, 30),
)


@st.composite
def tables(draw):
    """Piecewise-constant extremes or noise, with the feasible expert often the dearest."""
    rounds, experts = draw(SHAPES)
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    segment = np.arange(rounds) // draw(st.sampled_from([1, 30, 700, 4000]))
    costs, violations = rng.random((2, rounds, experts))[:, segment]
    if draw(st.booleans()):
        costs, violations = costs.round(), violations.round()
    if draw(st.booleans()):
        costs[:, 0], costs[:, 1:] = 1, 0
    violations[:, 0] = 0
    return Table(costs, violations)


@st.composite
def adaptive_adversaries(draw):
    sizes = {"experts": draw(st.sampled_from([2, 7])), "sharpness": draw(st.floats(0, 1000))}
    return PunishFavourite(penalty=draw(UNIT), safe_cost=draw(UNIT), cost_noise=draw(UNIT), **sizes)


@given(HEDGES | st.just(SinhaVaze2024()), tables() | adaptive_adversaries())
@pytest.mark.slow
def test_no_run_exceeds_its_certificate(policy, adversary):
    out = cj.simulate(policy, adversary)
    assert out.regret <= out.regret_bound
    assert out.ccv <= out.ccv_bound


@given(adaptive_adversaries(), st.floats(1, 2))
def test_theorem_1_holds_against_the_adaptive_adversary(adversary, gamma):
    out = cj.simulate(AdaptiveHedge(gamma=gamma), adversary)
    assert out.regret <= out.regret_bound
    assert np.isnan(out.ccv_bound)


@given(tables(), st.floats(1, 1.1), st.integers(0, 2**32))
@pytest.mark.slow
def test_theorem_1_holds_on_growing_losses(table, gamma, seed):
    rounds, experts = table.costs.shape
    bounds = np.cumprod(np.random.default_rng(seed).choice([1, gamma], rounds, p=[0.9, 0.1]))
    losses = table.costs * bounds[:, None]
    policy = AdaptiveHedge(gamma=gamma, loss_bounds=bounds)
    out = cj.simulate(policy, Table(losses, np.zeros_like(losses)))
    best, scale = losses.sum(0).min(), bounds[-1] * np.log(experts)
    theorem = 2 * gamma * np.sqrt(best * scale) + 7 * gamma**2 * scale
    assert out.cost - best <= theorem
    assert_allclose(out.regret_bound, theorem)


def test_the_bounds_of_the_papers_experiment():
    out = cj.simulate(LyapunovHedge(), PaperExperts())
    assert_allclose([out.regret_bound, out.ccv_bound], [2045.07, 4785.85], atol=0.005, rtol=0)
    baseline, size = cj.simulate(SinhaVaze2024(), PaperExperts()), np.sqrt(20 * 2)
    assert_allclose(baseline.regret_bound, 2 * size * (np.sqrt(5000) + 1))
    assert_allclose(baseline.ccv_bound, 4 * size * np.sqrt(5000) * np.log(20002))


def test_the_bounds_with_a_budget_solve_the_proofs_inequality():
    out = cj.simulate(LyapunovHedge(beta=0.9, budget=50), PaperExperts())
    k, root = np.log(20), np.sqrt(50 * np.log(20))
    kappa = 10 * k + 50 + 15 * root
    rate = min(5000**-0.1 / (20 * k), 1 / (2 * kappa))
    constant = 1 + 10 * np.sqrt(k * 5000) + 10 * k + 5 * root
    regret = np.polynomial.Polynomial([constant, 10 * np.sqrt(rate * k * 5000), rate * kappa - 1])
    assert_allclose(out.regret_bound, regret(regret.deriv().roots()[0]))
    assert_allclose(out.ccv_bound, 2 / rate * np.log((regret + 5000).roots().max()))


def test_a_lowered_c_is_certified_at_the_rate_it_plays():
    lowered = cj.simulate(LyapunovHedge(beta=0.6, c=1), PaperExperts())
    same_rate = cj.simulate(LyapunovHedge(beta=0.6 + np.log(10) / np.log(5000)), PaperExperts())
    assert_allclose(lowered.ccv_bound, same_rate.ccv_bound)


@pytest.mark.parametrize("policy", [LyapunovHedge(beta=1, c=4), SinhaVaze2024(lipschitz=1)])
def test_no_bound_outside_the_theorem(policy):
    out = cj.simulate(policy, random_table())
    assert out.status == cj.Status.OK
    assert np.isnan([out.regret_bound, out.ccv_bound]).all()


@pytest.mark.slow
def test_constraint_satisfaction_has_logarithmic_ccv():
    for source in (PaperExperts(), PunishFavourite()):
        for horizon in (1000, 100_000):
            out = cj.simulate(LyapunovHedge(beta=1), ConstraintSatisfaction(source), horizon)
            assert out.cost == out.regret == 0
            assert 0 < out.ccv <= out.ccv_bound <= 20 * np.log(20) * np.log(250 * horizon)


@pytest.mark.parametrize("policy", [LyapunovHedge(), LyapunovHedge(c=1), LyapunovHedge(budget=2)])
def test_choose_beta_gives_the_smallest_that_is_certified(policy):
    def bound(beta):
        return cj.simulate(dataclasses.replace(policy, beta=beta), PaperExperts()).ccv_bound

    beta = cj.choose_beta(policy, PaperExperts(), ccv_limit=2000)
    assert bound(beta) <= 2000 < bound(beta - 1e-6)
    assert cj.choose_beta(policy, PaperExperts(), ccv_limit=1e9) == 0


def test_choose_beta_says_when_none_will_do():
    least = cj.simulate(LyapunovHedge(beta=1), PaperExperts()).ccv_bound
    with pytest.raises(cj.InputError, match=f"No beta certifies a CCV of 10 .* {least:.6g}"):
        cj.choose_beta(LyapunovHedge(), PaperExperts(), ccv_limit=10)
    with pytest.raises(cj.InputError, match="SinhaVaze2024 has no beta"):
        cj.choose_beta(SinhaVaze2024(), PaperExperts(), ccv_limit=10)


@pytest.mark.slow
def test_algorithm_3s_bounds_as_worked_out_by_hand():
    # D = 2 and M = ¼, so K = 1. With c = 4 and T = 100, c·√(KT) = 40.
    bowl = cj.functions.SquaredDistance(np.zeros((100, 1)), 1 / 8)
    adversary = cj.adversaries.Replay(cj.domains.Box(-1, 1), bowl, bowl)

    def bounds(**options):
        out = cj.simulate(cj.policies.SmoothOGD(**options), adversary)
        return out.regret_bound, out.ccv_bound

    # λ = 1/8, m = ½, A = 45 and a² = 200.
    assert_allclose(bounds(beta=1), [45 + 100, 16 * np.log(200**0.5 + 490**0.5)])
    # λ = 1/80, m = 0.95, A = 45 and a² = 20.
    assert_allclose(bounds(beta=0.5), [45 + 20 / 3.8, 160 * np.log((20**0.5 + 571**0.5) / 1.9)])
    # κ = 20, so λ = 1/40, m = ½, A = 49 and a² = 40.
    assert_allclose(bounds(beta=1, budget=4), [49 + 20, 80 * np.log(40**0.5 + 338**0.5)])
