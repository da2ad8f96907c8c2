"""The best actions in hindsight against a stack of oblivious adversaries, each found once."""

import functools
import operator
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from cocojax.backends import CompilerOptions, cpu_options
from cocojax.comparator.choice import Comparator
from cocojax.comparator.hindsight import Hindsight
from cocojax.core.machine import available_cores
from cocojax.core.pytree import PyTree, in_working_precision, working_dtype
from cocojax.engine.ahead import comparator_ahead
from cocojax.engine.players import ResolvedAdversary
from cocojax.engine.users_code import adversary_code
from cocojax.identity.code import Code
from cocojax.identity.programs import bounded_jit
from cocojax.jax_internals.settings import thread_settings
from cocojax.protocols import Problem
from cocojax.runtime.configuration import available_memory
from cocojax.sweeps.grid.stacks import Stack

# The most comparators to cache, at a few kilobytes each. Others are found again for each policy.
_MOST_KEPT = 2**15

# A member of the stack, a seed and a budget.
_Case = tuple[int, int, float]


class Comparators:
    """Finds each comparator on demand, on all cores, and caches it for all policies and β."""

    def __init__(
        self, adversaries: Stack[ResolvedAdversary], choice: Comparator, problem: Problem
    ) -> None:
        self.choice = in_working_precision(choice)
        self._adversaries, self._horizon = adversaries, problem.known_horizon
        self._code = adversary_code(adversaries.player, self._horizon, problem.rescale)
        self._lock = threading.Lock()
        self._entry: Any = functools.lru_cache(_MOST_KEPT)(lambda case: (threading.Lock(), []))

    def shapes(self, batch_shape: Sequence[int]) -> Hindsight:
        """The shapes of a batch of results. The first call traces, on the caller's thread."""
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((*batch_shape, *leaf.shape), leaf.dtype),
            self._lowered.out_info,
        )

    def of_runs(self, members: np.ndarray, seeds: np.ndarray, budgets: np.ndarray) -> Hindsight:
        """Each run's comparator, with the leading axes that the three arguments have."""
        cases = list(zip(*(x.ravel().tolist() for x in (members, seeds, budgets)), strict=True))
        distinct, callers_settings = list(dict.fromkeys(cases)), thread_settings()
        with self._lock:
            program, threads, turns = self._compiled

        def find(some: list[_Case]) -> dict[_Case, Hindsight]:
            with callers_settings(), turns:
                return {case: self._found(program, case) for case in some}

        shares = [distinct[first::threads] for first in range(min(threads, len(distinct)))]
        with ThreadPoolExecutor(threads) as pool:
            others = pool.map(find, shares[1:])
            found = functools.reduce(operator.or_, [find(shares[0]), *others])
        row_of = {case: row for row, case in enumerate(found)}
        rows = np.reshape([row_of[case] for case in cases], seeds.shape)
        return jax.tree.map(lambda *leaves: np.stack(leaves)[rows], *found.values())

    def _found(self, program: jax.stages.Compiled, case: _Case) -> Hindsight:
        with self._lock:
            lock, solved = self._entry(case)
        with lock:
            if not solved:
                solved.append(jax.tree.map(np.asarray, program(*self._arguments(*case))))
        return solved[0]

    @functools.cached_property
    def _compiled(self) -> tuple[jax.stages.Compiled, int, threading.Semaphore]:
        """The program, how many threads may run it at once, and what holds them to that."""
        program: Any = self._lowered.compile()
        room = available_memory() // (2 * program.memory_analysis().temp_size_in_bytes + 1)
        threads = max(1, min(available_cores(), room))
        return program, threads, threading.Semaphore(threads)

    @functools.cached_property
    def _lowered(self) -> jax.stages.Lowered:
        jitted = _jitted(cpu_options(many_sums=True))
        return jitted.lower(*self._arguments(0, 0, 0.0), self._horizon, self._code)

    def _arguments(self, member: int, seed: int, budget: float) -> tuple[PyTree, ...]:
        adversary = self._adversaries.take(member)
        return adversary, self.choice, np.int32(seed), np.asarray(budget, working_dtype())


def comparator_of_seed(
    adversary: ResolvedAdversary,
    comparator: Comparator,
    seed: jax.Array,
    budget: jax.Array,
    horizon: int,
    code: Code | None,
) -> Hindsight:
    key = jax.random.key(seed)
    return comparator_ahead(adversary, comparator, key, budget, horizon, code, transformed=False)


@functools.cache
def _jitted(options: CompilerOptions) -> jax.stages.Wrapped:
    return bounded_jit(
        comparator_of_seed, static_argnames=("horizon", "code"), compiler_options=dict(options)
    )
