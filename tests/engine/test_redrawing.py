"""A curve of regret on experts is the same, whether the costs are kept or drawn again."""

import numpy as np
import pytest

import cocojax as cj
from cocojax.adversaries import PaperExperts, PunishFavourite, Table
from cocojax.engine import finish, redrawing
from cocojax.policies import LyapunovHedge
from cocojax.storage.migrations import upgraded_run


@pytest.fixture
def redrawn(monkeypatch):
    """Makes small runs draw again, and lists the games that were traced to do so."""
    games = []
    monkeypatch.setattr(redrawing, "_LEAST_KEPT_BYTES", 0)
    monkeypatch.setattr(
        finish,
        "recorded_costs_of",
        lambda mixture, game: games.append(game) or redrawing.recorded_costs_of(mixture, game),
    )
    return games


@pytest.mark.parametrize("kernel", ["fused", "xla"])
def test_the_curve_is_that_of_the_best_mixture_in_float64(kernel, redrawn):
    costs, violations = np.random.default_rng(0).random((2, 263, 3))  # A prime leaves a remainder.
    costs[:, 1] /= 2
    violations[:, 0] = 0
    rounds = np.r_[1:263:3, 263]
    policy, record = LyapunovHedge(budget=40.0), cj.Record(rounds=rounds)
    out = cj.simulate(policy, Table(costs, violations), record=record, kernel=kernel)
    assert redrawn
    assert np.count_nonzero(out.best_action) == 2
    best = np.cumsum(costs @ np.asarray(out.best_action, float))[rounds - 1]
    np.testing.assert_allclose(out.curves.regret, out.curves.cost - best, atol=5e-5)
    assert out.curves.regret[-1] == out.regret


def test_each_seed_is_drawn_again_as_it_was_played(redrawn, monkeypatch):
    def curves():
        players, record = (LyapunovHedge(), PaperExperts()), cj.Record(curves=["regret"])
        return cj.sweep(*players, 40, seeds=32, record=record).regret_curve

    found = curves()
    assert redrawn
    monkeypatch.setattr(redrawing, "_LEAST_KEPT_BYTES", np.inf)
    np.testing.assert_allclose(found, curves(), atol=1e-5)


def test_an_adaptive_adversary_is_not_drawn_again(redrawn):
    out = cj.simulate(LyapunovHedge(), PunishFavourite(), 20, record=cj.Record(rounds="all"))
    assert not redrawn
    assert out.curves.regret[-1] == out.regret


def test_a_run_that_was_paused_with_the_experts_totals_resumes_without_them():
    stored = {"tree.snapshots.expert_costs.value": np.ones(2), "tree.tally.x": np.ones(2)}
    assert list(upgraded_run((), stored)) == ["tree.tally.x"]
