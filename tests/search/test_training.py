"""Searches on fresh seeds, and a user's own training loop."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax.adversaries import PaperExperts, PlantedSmooth, expert_problem, expert_round
from cocojax.policies import LyapunovHedge
from cocojax.search import threads

HORIZON, EXPERTS = 30, 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Guessing:
    """It plays fixed weights in each round, so on a known seed it can learn the coin's tosses."""

    logits: jax.Array
    scale: float = 1.0

    def init(self, problem):
        return jnp.zeros((), int)

    def act(self, index):
        return jax.nn.softmax(self.scale * jnp.asarray(self.logits)[index % HORIZON])

    def update(self, index, f, g):
        return index + 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coin:
    """Expert 0 costs 1 with the chance 0.3, and otherwise expert 1 does."""

    violation: float = 0.0

    def problem(self, horizon):
        return expert_problem(EXPERTS, horizon)

    def draw(self, key, index):
        heads = (jax.random.uniform(key) < 0.3).astype(float)
        return expert_round(jnp.stack([heads, 1 - heads]), jnp.array([self.violation, 0]))


BLANK = Guessing(np.zeros((HORIZON, EXPERTS)))
SEARCH = {"horizon": HORIZON, "objective": "cost", "steps": 150, "restarts": 2, "move": "logits"}


@pytest.mark.slow
def test_fresh_seeds_learn_the_distribution_and_report_on_unseen_seeds():
    fitted = cj.tune(BLANK, Coin(), 1, **SEARCH)
    trained = cj.tune(BLANK, Coin(), 1, seeds=[3, 8, 9, 11], fresh_seeds=True, **SEARCH)
    costs = cj.sweep([fitted.policy, trained.policy], Coin(), HORIZON, 400).cost.squeeze() / HORIZON
    assert fitted.value / HORIZON < 0.02
    # No policy can expect less than 0.3, and one that has learnt a single seed expects 0.42.
    assert costs[0].mean() > 0.36
    assert_allclose(costs[1].mean(), 0.3, atol=0.02)
    assert_allclose(trained.value / HORIZON, costs[1].sel(seed=[3, 8, 9, 11]).mean(), rtol=1e-5)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Betting:
    """Each round's cost is a bet on a fair coin. Its mean is ½ whatever is bet."""

    angles: jax.Array

    def problem(self, horizon):
        return expert_problem(EXPERTS, horizon)

    def draw(self, key, index):
        won = jax.random.rademacher(key, (), float) * jnp.sin(jnp.asarray(self.angles)[index])
        return expert_round(jnp.full(EXPERTS, (1 + won) / 2), jnp.zeros(EXPERTS))


@pytest.mark.slow
def test_an_attack_on_fresh_seeds_cannot_learn_the_seeds_that_it_is_scored_on():
    players, options = (LyapunovHedge(), Betting(np.zeros(HORIZON))), SEARCH | {"move": None}
    fitted, trained, again = (
        cj.attack(*players, fresh_seeds=fresh, **options) for fresh in (False, True, True)
    )
    assert fitted.value > 0.99 * HORIZON
    assert abs(trained.value - HORIZON / 2) < 3 * HORIZON**0.5 / 2  # Three standard deviations.
    assert_allclose(trained.value, cj.simulate(players[0], trained.adversary, HORIZON).cost, 1e-6)
    assert_array_equal(again.history, trained.history)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class HardOnOneSeed(Coin):
    def draw_once(self, key, horizon):
        known = jax.random.key_data(jax.random.fold_in(jax.random.key(0), 2))
        return (jax.random.key_data(key) == known).all().astype(float)

    def draw(self, key, index, violation):
        return Coin(violation).draw(key, index)


@pytest.mark.slow
def test_tune_warns_if_the_limit_does_not_hold_on_the_unseen_seeds():
    with pytest.warns(cj.RunWarning, match="never saw, its CCV is .*, above 1") as caught:
        tuned = cj.tune(BLANK, HardOnOneSeed(), 1, fresh_seeds=True, **SEARCH)
    assert tuned.ccv > HORIZON / 2
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_tune_names_the_arrays_that_it_passes_over():
    with pytest.warns(
        cj.RunWarning, match=r"arrays in logits.*move=\['scale', 'logits'\]"
    ) as caught:
        tuned = cj.tune(BLANK, Coin(), 1, HORIZON, steps=2, restarts=1)
    assert not tuned.policy.logits.any()
    assert caught[0].filename == __file__


class OnlyANetwork(eqx.Module):
    net: eqx.nn.MLP
    init, update = Guessing.init, Guessing.update

    def act(self, index):
        return jax.nn.softmax(self.net(jnp.ones(1) * index))


def test_and_refuses_a_policy_that_has_nothing_else():
    policy = OnlyANetwork(eqx.nn.MLP(1, EXPERTS, 3, 1, key=jax.random.key(0)))
    with pytest.raises(cj.InputError, match=r"move=\['net'\]"):
        cj.tune(policy, Coin(), 1, HORIZON)


@pytest.mark.parametrize(
    ("policy", "adversary"),
    [
        (LyapunovHedge(beta=0.95), PaperExperts()),
        (cj.policies.TemperedHedge(), PaperExperts()),
        (cj.policies.SmoothOGD(), PlantedSmooth()),
        (cj.policies.TemperedOGD(), PlantedSmooth()),
    ],
)
@pytest.mark.slow
@pytest.mark.sampled("LyapunovHedge-*", "TemperedOGD-*")
def test_a_users_own_loop_stays_valid_once_it_clips(policy, adversary):
    optimizer = optax.adam(0.3)

    def loss(policy):
        out = cj.simulate(policy, adversary, 50, comparator=False)
        return out.ccv + policy.budget, out.status

    @jax.jit
    def step(policy, state):
        gradient, status = jax.grad(loss, has_aux=True)(policy)
        updates, state = optimizer.update(gradient, state)
        stepped = optax.apply_updates(policy, updates)
        return cj.clip_to_limits(stepped), state, status, stepped.budget

    policy = jax.tree.map(jnp.float32, policy)
    state = optimizer.init(policy)
    for _ in range(60):
        policy, state, status, budget = step(policy, state)
        assert status == cj.Status.OK
    assert budget < 0


@pytest.mark.slow
def test_restarts_that_the_cores_share_go_as_on_one(monkeypatch, x64):
    def history(cores):
        monkeypatch.setattr(threads, "available_cores", lambda: cores)
        return cj.attack(BLANK, Betting(np.zeros(HORIZON)), **SEARCH | options).history

    options = {"move": None, "restarts": 24, "steps": 5}
    assert_allclose(history(cores=5), history(cores=1), rtol=1e-12)


def test_clipping_moves_only_what_is_out_of_range_in_any_pytree():
    def with_leaves(player, *leaves):
        return jax.tree.unflatten(jax.tree.structure(player), leaves)

    tree = {
        "high": with_leaves(LyapunovHedge(), 1.5, np.nan, 1e-9),
        "low": with_leaves(LyapunovHedge(), -1.0, -1.0, 0.0),
        "own": [jax.nn.relu, -3.0, 2],
    }
    clipped = cj.clip_to_limits(tree)
    assert_allclose(jax.tree.leaves(clipped["high"]), [1, np.nan, 1e-9])
    assert_allclose(jax.tree.leaves(clipped["low"]), [0, 0, 1e-3])
    assert clipped["own"] == tree["own"]
