"""The back end of a sweep on an accelerator: it counts a chunk's rounds after playing them.

There a round's time goes into launching kernels, so the scan should hold only what the next round
needs. Everything that the engine counts is a sum or a maximum. So each round can be counted by
itself, all at once, and the results combined.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from cocojax.backends.interface import Backend, Rounds, Workload
from cocojax.backends.xla.compiler import unroll_factor
from cocojax.compiler.scan.tracing import StepFunction
from cocojax.core.pytree import PyTree, T
from cocojax.jax_internals.jaxprs import body_of
from cocojax.numerics.summation import Total
from cocojax.runtime.configuration import available_memory

# A chunk's draws and actions may take one part in so many of the device's memory.
_MEMORY_PARTS = 32

_Entry = Total | jax.Array
_map_entries = partial(jax.tree.map, is_leaf=lambda node: isinstance(node, Total))


class CountingLater(Backend):
    """Scans the players alone, with several rounds in each pass."""

    def scan(
        self, step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        jaxpr = body_of(jax.make_jaxpr(step)(parameters, carry, jax.tree.map(lambda x: x[0], xs)))
        return jax.lax.scan(partial(step, parameters), carry, xs, unroll=unroll_factor(jaxpr))

    def play(self, rounds: Rounds) -> tuple[Any, Any, Any]:
        players, played = self.scan(rounds.play, rounds.parameters, rounds.players, rounds.drawn)
        count_alone = partial(rounds.add, rounds.parameters, _map_entries(_zeroed, rounds.tally))
        each_round = jax.vmap(count_alone)(rounds.drawn, played)
        after_last = _map_entries(_after_last, rounds.tally, each_round)
        after_each = _map_entries(_after_each, rounds.tally, each_round)
        return players, after_last, rounds.keep(after_each, played)

    def longest_chunk(self, work: Workload) -> int:
        return chunk_that_fits(_round_bytes(work), self.chunk_rounds)

    def working_bytes(self, work: Workload, chunk: int) -> int:
        return chunk * _round_bytes(work)


def chunk_that_fits(round_bytes: int, longest: int) -> int:
    return max(1, min(longest, available_memory() // (_MEMORY_PARTS * max(round_bytes, 1))))


def _round_bytes(work: Workload) -> int:
    moves = work.runs if work.adaptive else work.streams
    return work.runs * work.action_bytes + moves * work.move_bytes


def _zeroed(entry: _Entry) -> _Entry:
    return Total.zeros(entry.value.shape) if isinstance(entry, Total) else entry


def _after_last(entry: _Entry, each_round: Any) -> _Entry:
    if isinstance(entry, Total):
        return entry.plus_all(each_round.value + each_round.error)
    return jnp.nanmax(each_round, axis=0)


def _after_each(entry: _Entry, each_round: Any) -> Total | None:
    if isinstance(entry, Total):
        return entry.plus_all(each_round.value + each_round.error, jnp.cumsum)
    return None
