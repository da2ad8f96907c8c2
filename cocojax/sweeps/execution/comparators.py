"""The best actions in hindsight against a stack of oblivious adversaries, each found once."""

import functools
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from cocojax.backends import CompilerOptions, cpu_options
from cocojax.comparator.choice import Comparator
from cocojax.comparator.hindsight import Hindsight
from cocojax.core.pytree import PyTree, in_working_precision, working_dtype
from cocojax.engine.ahead import STATIC_ARGUMENTS, comparator_ahead
from cocojax.engine.players import ResolvedAdversary
from cocojax.engine.users_code import adversary_code
from cocojax.identity.programs import bounded_jit
from cocojax.protocols import Problem
from cocojax.sweeps.grid.stacks import Stack

# The most comparators to cache, at a few kilobytes each. Others are found again for each policy.
_MOST_KEPT = 2**15


class Comparators:
    """Finds each comparator on demand, from any thread, and caches it for all policies and β."""

    def __init__(
        self, adversaries: Stack[ResolvedAdversary], choice: Comparator, problem: Problem
    ) -> None:
        self.choice = in_working_precision(choice)
        self._adversaries, self._horizon = adversaries, problem.known_horizon
        self._code = adversary_code(adversaries.player, self._horizon, problem.rescale)
        self._lock = threading.Lock()
        self._entry: Any = functools.lru_cache(_MOST_KEPT)(lambda *case: (threading.Lock(), []))

    def shapes(self, batch_shape: Sequence[int]) -> Hindsight:
        """The shapes of a batch of results. The first call traces, on the caller's thread."""
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((*batch_shape, *leaf.shape), leaf.dtype),
            self._lowered.out_info,
        )

    def get(self, member: int, seed: int, budget: float) -> Hindsight:
        with self._lock:
            program, (lock, solved) = self._program, self._entry(member, seed, budget)
        with lock:
            if not solved:
                solved.append(jax.device_get(program(*self._arguments(member, seed, budget))))
        return solved[0]

    @functools.cached_property
    def _program(self) -> jax.stages.Compiled:
        return self._lowered.compile()

    @functools.cached_property
    def _lowered(self) -> jax.stages.Lowered:
        jitted = _jitted(cpu_options(many_sums=True))
        return jitted.lower(*self._arguments(0, 0, 0.0), self._horizon, self._code)

    def _arguments(self, member: int, seed: int, budget: float) -> tuple[PyTree, ...]:
        adversary = self._adversaries.take(member)
        return (
            adversary,
            self.choice,
            jax.random.key(int(seed)),
            np.asarray(budget, working_dtype()),
        )


@functools.cache
def _jitted(options: CompilerOptions) -> jax.stages.Wrapped:
    return bounded_jit(
        comparator_ahead, static_argnames=STATIC_ARGUMENTS, compiler_options=dict(options)
    )
