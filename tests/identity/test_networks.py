"""Stock equinox and flax modules, and other leaves that are not numbers, as players and in them."""

import dataclasses
from typing import Any

import equinox as eqx
import flax.linen as linen
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import Replay, expert_problem, expert_round
from cocojax.functions import Affine, Custom, SquaredDistance
from tests.flax_nnx import nnx
from tests.instances import PenalisedOGD, random_table

T = 6


class Plays:
    """As a policy, it maps the last costs to weights. As an adversary, the round to its costs."""

    def init(self, problem):
        return jnp.zeros(2)

    def act(self, state):
        return jax.nn.softmax(self.output(state))

    def update(self, state, f, g):
        return f.a

    def problem(self, horizon):
        return expert_problem(2, horizon)

    def draw(self, key, index):
        costs = jax.nn.sigmoid(self.output(jnp.full(2, index / 2)))
        return expert_round(costs, jnp.array([0.0, 1.0]))


class WithEquinox(eqx.Module, Plays):
    net: eqx.nn.MLP
    dropout: eqx.nn.Dropout
    scale: float

    def output(self, x):
        return self.scale * self.dropout(self.net(x))


class WithNnx(nnx.Module, Plays):
    def __init__(self, net, scale):
        self.net, self.scale = net, nnx.data(scale)

    def output(self, x):
        return self.scale * self.net(x)


@struct.dataclass
class WithLinen(Plays):
    net: linen.Module
    weights: Any
    scale: float

    def output(self, x):
        return self.scale * self.net.apply(self.weights, x)


def with_equinox(seed, activation=jax.nn.relu):
    net = eqx.nn.MLP(2, 2, 4, 1, activation, key=jax.random.key(seed))
    return WithEquinox(net, eqx.nn.Dropout(inference=True), 2.0)


def with_nnx(seed, activation=jax.nn.relu):
    keys = nnx.Rngs(seed)
    dropout = nnx.Dropout(0.5, deterministic=True, rngs=keys)
    first, last = nnx.Linear(2, 4, rngs=keys), nnx.Linear(4, 2, rngs=keys)
    return WithNnx(nnx.Sequential(first, activation, dropout, last), 2.0)


def with_linen(seed, activation=jax.nn.relu):
    net = linen.Sequential((linen.Dense(4), activation, linen.Dense(2)))
    return WithLinen(net, net.init(jax.random.key(seed), jnp.zeros(2)), 2.0)


EACH_LIBRARY = pytest.mark.parametrize("make", [with_equinox, with_nnx, with_linen])


def looped(policy, adversary):
    state, cost = policy.init(adversary.problem(T)), 0.0
    for index in range(T):
        f, g = adversary.draw(None, index)
        cost, state = cost + float(f(policy.act(state))), policy.update(state, f, g)
    return cost


@EACH_LIBRARY
@pytest.mark.slow
def test_a_run_and_a_sweep_play_each_network_and_each_activation(make, compilations):
    policy, adversaries = make(0), [make(1), make(2), make(1, jnp.sin)]
    expected = [looped(policy, adversary) for adversary in adversaries]
    assert np.abs(np.diff(np.sort(expected))).min() > 1e-3
    assert_allclose([cj.simulate(policy, each, T).cost for each in adversaries], expected, 1e-5)
    ds = cj.sweep(policy, adversaries, T, axes={"policy.scale": [2, 0]}).squeeze()
    assert_allclose(ds.cost[:, 0], expected, 1e-5)
    assert_allclose(ds.cost[:, 1], [looped(PenalisedOGD(0.0), each) for each in adversaries], 1e-5)
    others = make(3), make(4)
    compilations.clear()
    cj.simulate(*others, T)
    assert not compilations


@EACH_LIBRARY
@pytest.mark.slow
@pytest.mark.sampled("with_equinox")
def test_a_search_moves_a_networks_numbers(make):
    policy, adversary, effort = make(0), make(1), {"steps": 4, "restarts": 2, "objective": "cost"}
    found = cj.attack(policy, adversary, T, **effort)
    assert_allclose(found.value, looped(policy, found.adversary), 1e-5)
    assert found.value > looped(policy, adversary)
    adversaries = [adversary, make(2)]
    with pytest.warns(cj.RunWarning, match="not the arrays in"):
        tuned = cj.tune(policy, adversaries, T, T, **effort)
    assert_allclose(tuned.value, max(looped(tuned.policy, each) for each in adversaries), 1e-5)
    assert tuned.value < max(looped(policy, each) for each in adversaries)


@EACH_LIBRARY
@pytest.mark.slow
def test_a_folder_and_a_saved_learner_know_a_network(make, tmp_path):
    table = random_table(T, 2)
    first = cj.sweep(make(0), table, out=tmp_path / "out")
    cj.Learner(make(0), table.problem(T)).save(tmp_path / "state.npz")
    assert cj.sweep(make(0), table, out=tmp_path / "out").identical(first)
    cj.Learner(make(0), table.problem(T)).restore(tmp_path / "state.npz")
    for other in (make(1), make(0, jnp.sin)):
        with pytest.raises(cj.InputError, match="has changed"):
            cj.sweep(other, table, out=tmp_path / "out")
        with pytest.raises(cj.InputError, match="differs"):
            cj.Learner(other, table.problem(T)).restore(tmp_path / "state.npz")


class Trains(eqx.Module):
    """Its state is a network, which takes a step of gradient descent in each round."""

    net: eqx.nn.MLP

    def init(self, problem):
        return self.net

    def act(self, net):
        return jax.nn.softmax(net(jnp.ones(2)))

    def update(self, net, f, g):
        slopes = eqx.filter_grad(lambda net: f(self.act(net)))(net)
        return eqx.apply_updates(net, jax.tree.map(jnp.negative, slopes))


@pytest.mark.slow
def test_a_state_may_be_a_network(tmp_path):
    policy, table = Trains(with_equinox(0).net), random_table(T, 2)
    cj.check_conformance(policy, table, T)
    record = cj.Record(state=True, trace=lambda net: net.layers[0].bias)
    out = cj.simulate(policy, table, record=record)
    learner, later = (cj.Learner(policy, table.problem(T)) for _ in range(2))
    for costs, violations in zip(table.costs, table.constraints, strict=True):
        learner.update(costs, violations)
    costs = out.cost, cj.sweep(policy, table, seeds=2).cost.mean(), learner.cost
    assert_allclose(costs, looped(policy, table), 1e-5)
    learner.save(tmp_path / "state.npz")
    later.restore(tmp_path / "state.npz")
    assert isinstance(out.state, eqx.nn.MLP)
    assert isinstance(later.state, eqx.nn.MLP)
    assert_allclose(later.state.layers[0].bias, out.trace[-1], 1e-5)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Named(cj.domains.ConvexSet):
    """An interval, a function on it and an adaptive adversary, each with a word for a leaf."""

    side: str
    size: float = 1.0

    center = property(lambda self: jnp.zeros(1))
    diameter = property(lambda self: self.size)
    sign = property(lambda self: {"left": -1, "right": 1}[self.side])

    def project(self, x):
        return self.sign * jnp.clip(self.sign * x, 0, self.size)

    def __call__(self, x):
        return jnp.sum((x - 2 * self.sign * self.size) ** 2)

    def problem(self, horizon):
        return cj.Problem(self, horizon)

    def draw(self, key, index):
        return self

    def init(self, problem):
        return self

    def respond(self, memory, drawn, x):
        return memory, drawn, Affine(jnp.zeros(1), memory.sign * drawn.sign - 2.0)


@pytest.mark.parametrize("holder", ["an adversary", "a Replay", "Custom data"])
@pytest.mark.sampled("an adversary")
@pytest.mark.slow
def test_a_domain_a_function_and_a_memory_may_have_such_leaves(holder):
    for side, best in (("left", -1), ("right", 1)):
        adversary = named = Named(side)
        if holder != "an adversary":
            costs = Custom(lambda x, f: f(x), named) if holder == "Custom data" else named
            adversary = Replay(named, costs, Affine(np.zeros((T, 1)), -1.0))
        out = cj.simulate(PenalisedOGD(1.0), adversary, T)
        assert_allclose([out.cost, out.best_action[0]], [4 + (T - 1), best], atol=1e-3)
    assert_allclose(cj.sweep(PenalisedOGD(1.0), adversary, T, 2).regret, 3, atol=1e-2)
    learner = cj.Learner(PenalisedOGD(1.0), cj.Problem(named, T))
    learner.update(named, SquaredDistance([0.0], offset=-9.0))
    assert (learner.cost, learner.act()[0]) == (4, 1)


def test_a_module_of_linen_may_be_a_player_itself():
    class Level(linen.Module):
        level: float

        def problem(self, horizon):
            return expert_problem(2, horizon)

        def draw(self, key, index):
            return expert_round(jnp.full(2, self.level), jnp.zeros(2))

    ds = cj.sweep(PenalisedOGD(), Level(0.5), T, axes={"level": [0.25, 0.5]})
    assert_allclose(ds.cost.squeeze(), [T / 4, T / 2])
