"""float32 over a million rounds, and the fast forms that it uses."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax.adversaries import PaperExperts, Table
from cocojax.numerics.fast_math import decay, exp2_negative
from cocojax.numerics.summation import Total
from cocojax.policies import AdaptiveHedge, LyapunovHedge, SinhaVaze2024, TemperedHedge
from tests.instances import drawn_tables
from tests.long_runs import Experts, Targets

MILLION = 10**6


def long_table(kind):
    if kind == "paper":
        return Table(*drawn_tables(PaperExperts(), MILLION))
    if kind == "constant":  # Rounding errors do not average out here.
        rows = np.array([[0.1, 0.3, 0.7], [0.9, 0.0, 0.2]], np.float32)
        return Table(*np.repeat(rows[:, None], MILLION, axis=1))
    costs, violations = np.random.default_rng(0).random((2, MILLION, 20), dtype=np.float32)
    violations[:, 0] = 0
    return Table(costs, violations)


@pytest.mark.parametrize("kind", ["constant", "uniform", "paper"])
@pytest.mark.slow
@pytest.mark.sampled("constant")
def test_float32_follows_float64_for_a_million_rounds(kind):
    table = long_table(kind)
    for policy in (LyapunovHedge(), AdaptiveHedge(), SinhaVaze2024()):
        single = cj.simulate(policy, table)
        with jax.enable_x64(True):
            double = jax.device_get(cj.simulate(policy, table))
        assert (single.ccv.dtype, double.ccv.dtype) == (np.float32, np.float64)
        assert_allclose([single.regret, single.ccv], [double.regret, double.ccv], rtol=1e-4)


@pytest.mark.parametrize("budget", [0.0, 40.0])
@pytest.mark.parametrize("name", ["TemperedHedge", "TemperedOGD", "TemperedCoverHedge"])
@pytest.mark.slow
@pytest.mark.sampled("TemperedHedge-40.0", "TemperedOGD-0.0")
def test_so_do_the_tempered_policies(name, budget):
    policy, adversary = getattr(cj.policies, name)(budget), cj.adversaries.PlantedNonSmooth(1)
    if name == "TemperedHedge":
        adversary = long_table("constant" if budget else "paper")
    elif name == "TemperedCoverHedge":
        policy = dataclasses.replace(policy, points=50)
    single = cj.simulate(policy, adversary, MILLION)
    with jax.enable_x64(True):
        double = jax.device_get(cj.simulate(policy, adversary, MILLION))
    for score in ("cost", "ccv", "regret_bound", "ccv_bound"):
        assert_allclose(vars(single)[score], vars(double)[score], rtol=1e-3, equal_nan=False)
    # A convex comparator's own error is apart from the policy's. On experts the gap is 0.
    assert abs(single.regret - double.regret) <= 1e-3 * abs(double.regret) + single.comparator_gap


TURN = 4_500_000
RISKY, CHEAP = Experts(TURN, risk=0.25), Experts(TURN, risk=0.25, scale=1 / 128)
ON_A_BALL, FLAT = Targets(TURN, domain="ball"), Targets(TURN, weight=1 / 512, domain="ball")
REPEATING = [
    ("LyapunovHedge", {}, Experts(TURN)),
    ("Jenatton2016", {"beta": 1}, RISKY),
    ("SinhaVaze2024", {"strong_convexity": 0.25}, ON_A_BALL),
    ("NeelyYu2017", {}, FLAT),
    ("Recoo", {"strong_convexity": 0.25}, ON_A_BALL),
    ("CoverHedge", {"points": 16}, Targets(TURN, domain="box")),
    ("Yi2021", {}, CHEAP),
    ("Clasp", {}, FLAT),
    ("YuNeely2020", {}, CHEAP),
    ("Yi2023", {"beta": 0.9}, ON_A_BALL),
    ("YuanLamperski2018", {}, CHEAP),
    ("AdaptiveHedge", {}, RISKY),
    ("SurvivorHedge", {}, RISKY),
    ("SmoothOGD", {}, Targets(TURN, domain="box")),
    ("TemperedOGD", {}, RISKY),
    ("TemperedHedge", {}, RISKY),
    ("TemperedCoverHedge", {"points": 16}, ON_A_BALL),
]


@pytest.mark.parametrize(("name", "options", "adversary"), REPEATING, ids=[r[0] for r in REPEATING])
@pytest.mark.slow
@pytest.mark.sampled("LyapunovHedge", "NeelyYu2017", "Recoo")
def test_and_for_ten_million_rounds_of_the_same_numbers(name, options, adversary):
    def scores():
        policy = getattr(cj.policies, name)(**options)
        out = cj.simulate(policy, adversary, 10 * MILLION, comparator=False)
        return float(out.cost), float(out.ccv)

    single = scores()
    with jax.enable_x64(True):
        # An action is still a float32, and its own rounding adds up to about 1 over those rounds.
        assert_allclose(single, scores(), rtol=1e-6, atol=1)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "policy", [LyapunovHedge(beta=1), SinhaVaze2024(lipschitz=0.05), TemperedHedge()]
)
@pytest.mark.slow
def test_an_infeasible_instance_stays_finite(policy, x64):
    costs, violations = np.random.default_rng(0).random((2, MILLION, 3), dtype=np.float32)
    violations = (violations + np.float32([1, 0, 1])) / 2
    with jax.enable_x64(x64), pytest.warns(cj.RunWarning, match="No fixed action is feasible"):
        out = jax.device_get(cj.simulate(policy, Table(costs, violations)))
    assert out.status == cj.Status.INFEASIBLE
    assert np.isnan([out.regret_bound, out.ccv_bound]).all()
    assert_allclose(out.cost, MILLION / 2, rtol=0.01)
    # Still learning: it stays near the least violating expert, at 0.25 a round, not the mean.
    assert MILLION / 4 * 0.99 < out.ccv < MILLION * 0.3


def test_the_fast_exponential():
    x = np.linspace(0, 8, 200_001, dtype=np.float32)
    fast = jax.jit(lambda x: decay(jnp.float32(np.log(2)), x, jnp.float32(0)))
    assert_allclose(fast(x), 2.0 ** -x.astype(float), rtol=1e-6)
    assert_allclose(fast(15 * x), 2.0 ** -(15 * x).astype(float), rtol=1e-6)
    assert_array_equal(fast(jnp.array([0, 128, 1e30, jnp.inf])), [1, 0, 0, 0])
    assert_allclose(jax.grad(fast)(1.5), -np.log(2) * 2**-1.5, rtol=1e-6)
    assert_array_equal(jax.jit(exp2_negative)(jnp.arange(120.0)), 2.0 ** -np.arange(120))


@pytest.mark.slow
def test_a_total_takes_many_terms_at_once_without_losing_a_bit():
    terms = np.random.default_rng(0).random((8, 8192, 3), dtype=np.float32)
    total = Total.zeros((3,))
    for chunk in terms:
        total, each = jax.jit(lambda t, x: (t.plus_all(x), t.plus_all(x, jnp.cumsum)))(total, chunk)
    exact = np.cumsum(terms.reshape(-1, 3), axis=0, dtype=float)
    assert_allclose(np.add(*total, dtype=float), exact[-1], rtol=1e-9)
    assert_allclose(np.add(*each, dtype=float), exact[-8192:], rtol=1e-9)
