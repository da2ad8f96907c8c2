"""`simulate`: recording, transformations and statuses."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax.adversaries import PaperExperts, PunishFavourite, Table
from cocojax.policies import AdaptiveHedge, LyapunovHedge, SinhaVaze2024
from tests.instances import PenalisedOGD, RootCosts, random_table, random_tables


@pytest.mark.slow
def test_chosen_rounds_are_rows_of_the_full_record(x64):
    costs, violations = random_tables(1009)
    policy, table = LyapunovHedge(budget=40), Table(costs, violations)
    everything = cj.Record(actions=True, samples=True, mean_action=True)
    full = cj.simulate(policy, table, record=everything)
    rounds = np.array([1, 2, 3, 255, 256, 257, 900, 1008, 1009])
    some = cj.simulate(policy, table, record=dataclasses.replace(everything, rounds=rounds))
    assert_array_equal(some.rounds, rounds)
    picked = jax.tree.map(lambda x: x[rounds - 1], (full.curves, full.actions, full.samples))
    chex.assert_trees_all_close((some.curves, some.actions, some.samples), picked, rtol=1e-7)
    regrets = np.cumsum((costs * (np.asarray(full.actions) - np.asarray(full.best_action))).sum(1))
    assert_allclose(full.curves.regret, regrets, atol=1e-10)
    assert_allclose(full.regret, regrets[-1])
    assert_allclose(full.mean_action, full.actions.mean(0))


def test_nothing_is_recorded_unasked():
    out = cj.simulate(LyapunovHedge(), random_table())
    assert (out.rounds, out.curves, out.actions, out.samples, out.mean_action) == (None,) * 5


@pytest.mark.slow
def test_samples_follow_the_weights_and_change_nothing_else():
    record = cj.Record(samples=True, mean_action=True)
    out = cj.simulate(LyapunovHedge(), PaperExperts(), key=jax.random.key(3), record=record)
    frequencies, weights = (
        np.bincount(out.samples, minlength=20) / 5000,
        np.asarray(out.mean_action),
    )
    assert (np.abs(frequencies - weights) <= 4 * np.sqrt(weights / 5000) + 1 / 5000).all()
    plain = cj.simulate(LyapunovHedge(), PaperExperts(), key=jax.random.PRNGKey(3))
    assert_allclose(out.ccv, plain.ccv, rtol=1e-5)


@pytest.mark.slow
def test_draws_depend_on_the_seed_and_the_round_alone():
    def costs(horizon, seed):
        record = cj.Record(rounds=range(1, 301))
        out = cj.simulate(
            AdaptiveHedge(), PaperExperts(), horizon, jax.random.key(seed), record=record
        )
        return np.asarray(out.curves.cost)

    assert_allclose(costs(300, 1), costs(1009, 1), rtol=1e-6)
    assert not np.allclose(costs(300, 1), costs(300, 2), rtol=1e-3)
    single = costs(300, 1)
    with jax.enable_x64(True):
        assert_allclose(costs(300, 1), single, rtol=1e-5)


def test_a_shorter_horizon_plays_the_first_rows():
    costs, violations = random_tables()
    costs[200:] = 50  # Out of range, but never played.
    cut = cj.simulate(LyapunovHedge(), Table(costs[:200], violations[:200]))
    assert_allclose(cj.simulate(LyapunovHedge(), Table(costs, violations), 200).regret, cut.regret)


@pytest.mark.parametrize("adversary", [PaperExperts(), PunishFavourite()])
@pytest.mark.slow
@pytest.mark.sampled("PaperExperts")
def test_a_grid_of_vmaps_is_one_program(adversary, compilations):
    def run(beta, key):
        return cj.simulate(LyapunovHedge(beta=beta), adversary, 400, key)

    betas, keys = np.array([0.6, 0.9]), jax.vmap(jax.random.key)(np.arange(3))
    compilations.clear()
    grid = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))(betas, keys)
    assert len(compilations) == 1
    for i, j in np.ndindex(2, 3):
        assert_allclose(grid.ccv[i, j], run(betas[i], keys[j]).ccv, rtol=1e-5)


def test_stacked_players_can_be_mapped_directly():
    policies = [LyapunovHedge(beta=0.5), LyapunovHedge(beta=1, budget=9)]
    tables = [random_table(seed=0), random_table(seed=1)]
    stacked = [jax.tree.map(lambda *leaves: np.stack(leaves), *pair) for pair in (policies, tables)]
    regrets = [cj.simulate(*players).regret for players in zip(policies, tables, strict=True)]
    assert_allclose(jax.jit(jax.vmap(cj.simulate))(*stacked).regret, regrets, rtol=1e-5)


def test_new_values_compile_nothing(compilations):
    cj.simulate(LyapunovHedge(), PaperExperts(), 123)
    assert compilations
    key = jax.random.key(5)
    compilations.clear()
    cj.simulate(LyapunovHedge(beta=1, budget=np.float64(2)), PaperExperts(period=7), 123, key)
    assert not compilations


@pytest.mark.parametrize("policy", [LyapunovHedge(budget=30), AdaptiveHedge(), SinhaVaze2024()])
@pytest.mark.slow
@pytest.mark.sampled("LyapunovHedge")
def test_gradients_match_central_differences(policy, x64):
    costs, violations = random_tables(200)

    def score(scale):
        out = cj.simulate(policy, Table(0.9 * costs**scale, 0.9 * violations * scale))
        return out.regret + out.ccv

    slope = (score(1 + 1e-6) - score(1 - 1e-6)) / 2e-6
    assert_allclose([jax.grad(score)(1.0), jax.jacfwd(score)(1.0)], slope, rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_of_a_policy_is_a_policy(x64):
    def ccv(policy):
        return cj.simulate(policy, random_table()).ccv

    gradient = jax.grad(ccv)(LyapunovHedge(beta=0.8))
    slope = (ccv(LyapunovHedge(beta=0.8 + 1e-6)) - ccv(LyapunovHedge(beta=0.8 - 1e-6))) / 2e-6
    assert_allclose(gradient.beta, slope, rtol=1e-5)


def test_traced_faults_show_in_the_status():
    def status(beta, level):
        out = cj.simulate(LyapunovHedge(beta=beta), RootCosts(level), 50)
        return out.status, out.ccv_bound

    statuses, bounds = jax.vmap(status)(jnp.array([0.5, 0.5, 0.5, 1.5]), jnp.array([0, 1, -2, 0.0]))
    expected = ["OK", "OUT_OF_RANGE", "NON_FINITE", "INVALID_PARAMETER"]
    assert [cj.Status(code).name for code in statuses.tolist()] == expected
    assert_array_equal(np.isnan(bounds), [False, True, True, True])


@pytest.mark.parametrize("entry", [-0.01, 1.01])
@pytest.mark.parametrize("policy", [LyapunovHedge(), AdaptiveHedge()])
def test_one_traced_value_out_of_range_withdraws_the_bounds(policy, entry):
    costs, violations = random_tables()
    costs[17, 2] = entry
    out = jax.jit(cj.simulate)(policy, Table(costs, violations))
    assert out.status == cj.Status.OUT_OF_RANGE
    assert np.isnan(out.regret_bound)


def test_a_loss_above_its_bound_is_reported():
    costs, violations = random_tables()
    costs[5, 0] = 2
    with pytest.warns(cj.RunWarning, match="loss_bounds"):
        cj.simulate(AdaptiveHedge(loss_bounds=np.ones(300)), Table(costs, violations))


def test_a_users_own_policy_is_scored_but_not_certified():
    out = cj.simulate(PenalisedOGD(), PaperExperts(), 500)
    assert out.status == cj.Status.OK
    assert 0 < out.ccv < 10
    assert np.isnan([out.regret_bound, out.ccv_bound]).all()


def test_a_table_keeps_its_own_copy():
    costs, violations = random_tables()
    table, first = Table(costs, violations), costs[0, 0]
    costs[0, 0] = 9
    assert table.costs[0, 0] == first
