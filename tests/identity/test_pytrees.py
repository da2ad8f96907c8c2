"""A sweep equals separate runs, whatever kind of pytree the player is."""

import dataclasses
from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import ConstraintSatisfaction, PaperExperts, Table
from tests.instances import PenalisedOGD, State, random_table, random_tables

BETAS = [0.01, 0.1, 1.0]


class Descends:
    """Gradient descent with the step `self.step`."""

    __slots__ = ()

    def init(self, problem):
        return State(problem.domain.center, problem.domain)

    def act(self, state):
        return state.x

    def update(self, state, f, g):
        return state._replace(x=state.domain.project(state.x - self.step * jax.grad(f)(state.x)))


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class OwnFlatten(Descends):
    beta: float
    step = property(lambda self: self.beta)

    def tree_flatten(self):
        return (self.beta,), None

    @classmethod
    def tree_unflatten(cls, static, leaves):
        return cls(*leaves)


class Plain(Descends):
    """It is rebuilt through a constructor that does arithmetic."""

    def __init__(self, beta):
        self.beta, self.step = beta, 1 - (1 - beta)


class Static(Descends):
    __slots__ = ("beta",)
    step = property(lambda self: self.beta)

    def __init__(self, beta):
        self.beta = beta


jax.tree_util.register_pytree_node(Plain, lambda p: ([p.beta], None), lambda _, b: Plain(*b))
jax.tree_util.register_pytree_node(Static, lambda p: ([], p.beta), lambda b, _: Static(b))


class Named(NamedTuple):
    beta: float
    step = property(lambda self: self.beta)
    init, act, update = Descends.init, Descends.act, Descends.update


@chex.dataclass(frozen=True)
class Chex(Descends):
    beta: float
    step = property(lambda self: self.beta)


class Equinox(eqx.Module, Descends):
    beta: float
    step: jax.Array

    def __init__(self, beta):
        self.beta, self.step = beta, jnp.asarray(beta)


class EquinoxStatic(eqx.Module, Descends):
    beta: float = eqx.field(static=True)
    step = property(lambda self: self.beta)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prepares(Descends):
    beta: float
    step: float = 0.0

    def prepare(self, problem):
        return dataclasses.replace(self, step=self.beta / problem.lipschitz)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PreparesStatically(Descends):
    beta: float
    step: float = dataclasses.field(default=0.0, metadata={"static": True})

    def prepare(self, problem):
        return dataclasses.replace(self, step=self.beta)


KINDS = [
    OwnFlatten,
    Plain,
    Static,
    Named,
    Chex,
    Equinox,
    EquinoxStatic,
    Prepares,
    PreparesStatically,
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_a_sweep_equals_separate_runs(kind):
    costs, violations = random_tables(30)
    tables = [Table(costs, violations), Table(5 * costs, violations)]
    expected = [[cj.simulate(kind(beta=b), table).cost for b in BETAS] for table in tables]
    assert np.abs(np.diff(expected)).min() > 0.1
    swept = cj.sweep(kind(beta=BETAS[0]), tables, seeds=32, beta=BETAS)
    assert_allclose(swept.cost.sel(seed=31).squeeze(), expected, rtol=1e-5)


@chex.dataclass(frozen=True)
class ChexAdversary:
    level: float

    def problem(self, horizon):
        return cj.adversaries.expert_problem(2, horizon)

    def draw(self, key, index):
        return cj.adversaries.expert_round(jnp.full(2, self.level), jnp.zeros(2))


def test_an_adversary_may_be_any_pytree_too():
    swept = cj.sweep(PenalisedOGD(), ChexAdversary(level=0.0), 10, axes={"level": [0.2, 0.7]})
    assert_allclose(swept.cost.squeeze(), [2, 7], rtol=1e-6)


def test_a_constructor_that_would_not_give_the_player_back_is_refused():
    class Halves(eqx.Module, Descends):
        step: float
        beta: float

        def __init__(self, step, beta):
            self.step, self.beta = step / 2, beta

    with pytest.raises(cj.InputError, match="Build a player for each value"):
        cj.sweep(Halves(0.1, 0.5), random_table(30), beta=BETAS)


def test_every_value_of_an_axis_is_checked():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Choosy(PenalisedOGD):
        def check(self, problem):
            if self.rate > 1:
                raise cj.InputError("too fast")

    with pytest.raises(cj.InputError, match="too fast"):
        cj.sweep(Choosy(), [random_table(30)] * 2, axes={"rate": [2, 1]})


@pytest.mark.parametrize("name", ["mine", "lr=0.1"])
def test_an_axis_can_name_one_player(name):
    players, table = {name: PenalisedOGD(), "rival": PenalisedOGD()}, random_table(30)
    cost = cj.sweep(players, table, axes={f"{name}.rate": [0.01, 1], "rival.rate": [0.1]}).cost
    expected = [
        [cj.simulate(PenalisedOGD(r), table).cost for r in row] for row in ([0.01, 1], [0.1] * 2)
    ]
    assert_allclose(cost.squeeze(), expected, rtol=1e-5)
    with pytest.raises(cj.InputError, match=f"Did you mean '{name}.rate'"):
        cj.sweep(players, table, axes={f"{name}.rat": [1]})
    with pytest.raises(cj.InputError, match="set the same field"):
        cj.sweep(players, table, axes={f"{name}.rate": [1], "policy.rate": [2]})


def test_a_bare_name_that_moves_several_players_warns():
    players = {"mine": PenalisedOGD(), "rival": PenalisedOGD()}
    with pytest.warns(cj.RunWarning, match="moves several players: mine, rival.*'mine.rate'"):
        cj.sweep(players, random_table(30), axes={"rate": [0.01, 1]})


def test_a_nested_field_outranks_a_player_of_its_name():
    adversaries = {"source": PaperExperts(), "wrapped": ConstraintSatisfaction()}
    ds = cj.sweep(PenalisedOGD(), adversaries, 5, axes={"source.other_violation": [0.3, 0.6]})
    assert (ds.ccv.squeeze().diff("source.other_violation") != 0).values.ravel().tolist() == [
        False,
        True,
    ]
