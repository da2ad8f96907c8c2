"""Families of users' classes that look alike, and a plain loop to play them.

The members of a family differ in one number. They have one name, and the same fields.
"""

import collections
import dataclasses
import sys
import types

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

import cocojax as cj
from cocojax.functions import Affine, Custom, SquaredDistance
from tests.flax_nnx import nnx

ROUNDS = 6
GLOBAL = 0.0


def _annotated(name, members, *bases):
    namespace = members | {"__annotations__": {"size": float}, "__module__": __name__}
    return types.new_class(name, bases, exec_body=lambda body: body.update(namespace))


def _set_size(self, size):
    self.size = nnx.data(size) if isinstance(self, nnx.Module) else size


def _own_flattening(name, members):
    kind = type(name, (), members | {"__init__": _set_size})
    jax.tree_util.register_pytree_node(kind, lambda x: ([x.size], None), lambda _, x: kind(*x))
    return kind


# From a name and its members to a class whose one field is `size`.
PYTREES = {
    "dataclass": lambda *a: jax.tree_util.register_dataclass(dataclasses.dataclass(_annotated(*a))),
    "NamedTuple": lambda name, members: type(
        name, (collections.namedtuple(name, "size"),), members
    ),
    "chex": lambda *a: chex.dataclass(_annotated(*a), frozen=True, mappable_dataclass=False),
    "equinox": lambda *a: _annotated(*a, eqx.Module),
    "flax struct": lambda *a: struct.dataclass(_annotated(*a)),
    "flax nnx": lambda name, members: _annotated(
        name, members | {"__init__": _set_size}, nnx.Module
    ),
    "own flattening": _own_flattening,
}


def _closure():
    held = 0.0

    def change(value):
        nonlocal held
        held = value

    return lambda: held, change


def _global():
    return lambda: GLOBAL, lambda value: setattr(sys.modules[__name__], "GLOBAL", value)


def _helper_module():
    helpers = types.ModuleType("helpers")
    return lambda: helpers.share(), lambda x: exec(f"def share(): return {x}", vars(helpers))


def _attribute():
    settings = types.SimpleNamespace(shares={})
    return lambda: settings.shares["mine"], lambda value: settings.shares.update(mine=value)


def _array_in_place(dtype):
    array = np.zeros(400, dtype)  # Over 1 KB, which jax 0.12 keeps out of a program's text.
    return lambda: jnp.max(jnp.ones(400) * array), array.fill


def _new_array():
    arrays = []
    return lambda: arrays[-1].max(), lambda value: arrays.append(jnp.full(400, value))


# Where the number lies: each gives a function that reads it, and one that changes it.
PLACES = {
    "a class defined again": None,
    "a closure": _closure,
    "a global": _global,
    "a helper module": _helper_module,
    "an object's dict": _attribute,
    "a float64 array changed in place": lambda: _array_in_place(np.float64),
    "a float32 array changed in place": lambda: _array_in_place(np.float32),
    "a new JAX array": _new_array,
}


def _policy(read):
    def update(self, state, f, g):
        x, domain = state
        slope = jax.grad(f)(x) + jax.grad(cj.violation, 1)(g, x)
        return domain.project(x - self.size * read() * slope), domain

    return {
        "init": lambda self, problem: (jnp.asarray(problem.domain.center), problem.domain),
        "act": lambda self, state: state[0],
        "update": update,
    }


def _target(size, index):
    return size * jnp.array([1.0, 0.6]) + 0.1 * (index % 2)


def _constraint(index):
    """It is violated at the centre, and holds at the best action."""
    return Affine(jnp.array([-1.0, 0.0]), 0.02 * (1 + index % 3))


def _adversary(read):
    def draw(self, key, index):
        return SquaredDistance(_target(self.size * read(), index)), _constraint(index)

    return {"problem": lambda self, horizon: cj.Problem(SQUARE, horizon), "draw": draw}


def _domain(read):
    return {
        "center": property(lambda self: jnp.zeros(2)),
        "diameter": property(lambda self: 3 * self.size),
        "project": lambda self, x: jnp.clip(x, -self.size, self.size * read()),
    }


def _function(read):
    return {"__call__": lambda self, x: read() * jnp.sum((x - self.size) ** 2)}


def _custom(read):
    return {"loss": staticmethod(lambda x, size: read() * jnp.sum((x - size) ** 2))}


ROLES = {
    "policy": _policy,
    "adversary": _adversary,
    "domain": _domain,
    "function": _function,
    "Custom": _custom,
}
SQUARE = cj.domains.Box([-1, -1], [1, 1])
DESCENT = PYTREES["dataclass"]("Descent", _policy(lambda: 0.5))(size=0.5)


class Family:
    """Its `players` are a policy and an adversary, of which one has the member in it."""

    def __init__(self, role, pytree, place):
        self.role, self._define = role, lambda read: PYTREES[pytree]("Mine", ROLES[role](read))
        self.has_one_class = PLACES[place] is not None
        if self.has_one_class:
            read, self._change = PLACES[place]()
            self._class = self._define(read)

    def players(self, number):
        if self.has_one_class:
            self._change(number)
        kind = self._class if self.has_one_class else self._define(lambda: number)
        indices = np.arange(ROUNDS)
        sizes = 0.5 + 0.1 * (indices % 2)
        costs = SquaredDistance(np.stack([_target(0.9, index) for index in indices]))
        constraints = Affine(np.tile([-1.0, 0.0], (ROUNDS, 1)), 0.02 * (1 + indices % 3))
        match self.role:
            case "policy":
                return kind(size=0.5), cj.adversaries.Replay(SQUARE, costs, constraints)
            case "adversary":
                return DESCENT, kind(size=0.9)
            case "domain":
                return DESCENT, cj.adversaries.Replay(kind(size=0.5), costs, constraints)
        costs = kind(size=sizes) if self.role == "function" else Custom(kind.loss, sizes)
        return DESCENT, cj.adversaries.Replay(SQUARE, costs, constraints)


def moves_of(adversary):
    return [adversary.draw(None, jnp.int32(index)) for index in range(ROUNDS)]


def looped(policy, adversary):
    """The cost, the CCV and the best cost, by the players' own methods and nothing else."""
    problem, moves = adversary.problem(ROUNDS), moves_of(adversary)
    state, cost, ccv = policy.init(problem), 0.0, 0.0
    for f, g in moves:
        x = policy.act(state)
        cost, ccv = cost + float(f(x)), ccv + max(float(g(x)), 0)
        state = policy.update(state, f, g)
    # Each cost is a multiple of a squared distance, so one step of Newton's finds their minimum.
    slopes = [sum(jax.grad(f)(x) for f, _ in moves) for x in (jnp.zeros(2), jnp.ones(2))]
    best = problem.domain.project(slopes[0] / (slopes[0] - slopes[1]))
    return cost, ccv, sum(float(f(best)) for f, _ in moves)
