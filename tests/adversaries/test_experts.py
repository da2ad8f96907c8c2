import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax.adversaries import ConstraintSatisfaction, PaperExperts, PunishFavourite
from cocojax.numerics import noise
from cocojax.policies import LyapunovHedge
from tests.instances import drawn_tables


def test_paper_experts_has_the_papers_means():
    costs, violations = drawn_tables(PaperExperts(), 5000)
    mean_costs, mean_violations = np.full(20, 0.41), np.full(20, 0.6)
    mean_costs[[12, 8]], mean_violations[[8, 3, 6, 12]] = (0.21, 0.11), (0.91, 0, 0, 0)
    assert_allclose(costs.mean(0), mean_costs, atol=0.004)
    assert_allclose(violations.mean(0), mean_violations, atol=0.007)
    assert not violations[:, [3, 6, 12]].any()
    assert_allclose(np.ptp(violations[:, [0, 8]], axis=0), [0.4, 0.18], atol=0.002)
    assert_allclose([costs.min(), costs.max()], PaperExperts().problem(5000).cost_range, atol=0.002)
    assert abs(np.corrcoef(costs[:, 8], violations[:, 8])[0, 1]) < 0.05


def test_paper_experts_has_a_wave():
    costs, _ = drawn_tables(PaperExperts(cost_noise=0, period=4), 4)
    assert_allclose(costs[:, 0], [0.51, 0.41, 0.31, 0.41], atol=1e-6)
    assert_allclose(costs[:, 12], 0.21)


def test_the_favourite_is_punished_most_and_the_safe_expert_never():
    adversary = PunishFavourite(experts=4, safe=1, penalty=0.8)
    drawn = adversary.draw(jax.random.key(0), 0)
    _, _, g = adversary.respond(None, drawn, jnp.array([0.05, 0.6, 0.3, 0.05]))
    assert_allclose(g.a, 0.8 * np.array([np.exp(-5), 0, 1, np.exp(-5)]), rtol=1e-5)
    out = cj.simulate(LyapunovHedge(), adversary, 500)
    assert out.best_expert == 1
    assert_allclose(out.best_cost, 250)


def test_constraint_satisfaction_keeps_the_constraints():
    costs, violations = drawn_tables(ConstraintSatisfaction(), 50)
    assert not costs.any()
    assert_array_equal(violations, drawn_tables(PaperExperts(), 50)[1])


@pytest.mark.slow
def test_a_generated_adversary_needs_no_more_memory_for_a_longer_run():
    def memory(adversary, horizon):
        run = jax.jit(lambda key: cj.simulate(LyapunovHedge(), adversary, horizon, key))
        return run.lower(jax.random.key(0)).compile().memory_analysis().temp_size_in_bytes

    for adversary in (PaperExperts(), PunishFavourite()):
        assert memory(adversary, 10**6) <= memory(adversary, 10**5) < 10**6


@pytest.mark.slow
def test_the_noise_is_uniform_and_independent():
    def draw(key):
        return jnp.concatenate([noise.uniform(key, (10,), stream) for stream in (0, 1)])

    values = np.asarray(jax.vmap(draw)(jax.random.split(jax.random.key(0), 200_000)), float)
    assert scipy.stats.kstest(values.ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(values.T) - np.eye(20)).max() < 4.5 / np.sqrt(len(values))
    for columns in ([0, 1, 2], [0, 10, 11], [3, 7, 13]):
        counts = np.histogramdd(values[:, columns], 12, [(0, 1)] * 3)[0]
        assert scipy.stats.chisquare(counts.ravel()).pvalue > 1e-3
