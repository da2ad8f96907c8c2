"""The best actions in hindsight against a stack of oblivious adversaries, each found once."""

import functools
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from cocojax.analysis.best_point import best_point
from cocojax.analysis.hindsight import Hindsight
from cocojax.configuration import full_precision
from cocojax.engine.game import draws
from cocojax.pytree import working_dtype
from cocojax.sweeps.compiler import Options, sweep_options
from cocojax.sweeps.stacks import Stack


class Comparators:
    """Solves on demand, from any thread, and remembers. Policies and β do not enter into it."""

    def __init__(self, adversaries: Stack, horizon: int) -> None:
        self._adversaries, self._horizon = adversaries, horizon
        self._locks: dict[Any, threading.Lock] = {}
        self._solved: dict[Any, Hindsight] = {}

    def shapes(self, batch_shape: Sequence[int]) -> Hindsight:
        """The shapes of a batch of results. The first call compiles, on the caller's thread."""
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((*batch_shape, *leaf.shape), leaf.dtype),
            self._program.out_info,
        )

    def get(self, member: int, seed: int, budget: float) -> Hindsight:
        case = (member, seed, budget)
        with self._locks.setdefault(case, threading.Lock()):
            if case not in self._solved:
                self._solved[case] = jax.device_get(self._program(*self._arguments(*case)))
        return self._solved[case]

    @functools.cached_property
    def _program(self) -> jax.stages.Compiled:
        solve = _jitted(sweep_options(many_sums=True))
        return solve.lower(*self._arguments(0, 0, 0.0), horizon=self._horizon).compile()

    def _arguments(self, member: int, seed: int, budget: float) -> tuple[Any, ...]:
        adversary = self._adversaries.take(range(member, member + 1), 1)
        return adversary, np.int32(seed), np.asarray(budget, working_dtype())


@functools.cache
def _jitted(options: Options) -> Any:
    return jax.jit(_solve, static_argnames="horizon", compiler_options=dict(options))


def _solve(adversary: Any, seed: jax.Array, budget: jax.Array, horizon: int) -> Hindsight:
    with full_precision():
        moves = draws(adversary, jax.random.key(seed), horizon)
        return best_point(adversary, moves, horizon, budget)
