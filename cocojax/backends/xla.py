"""The back end that leaves the rounds to XLA. Its plain `lax.scan` defines every result."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from cocojax.backends.interface import (
    CHUNK_ROUNDS,
    Backend,
    Rounds,
    Workload,
    chunk_for_cache,
    chunk_for_memory,
)
from cocojax.compiler.scan.tracing import StepFunction
from cocojax.core.pytree import PyTree, T
from cocojax.jax_internals.jaxprs import has_loop
from cocojax.numerics.summation import Total

# Unrolled rounds need no copies between them, but take longer to compile.
_UNROLLED_ROUNDS = 5

_Entry = Total | jax.Array
_map_entries = partial(jax.tree.map, is_leaf=lambda node: isinstance(node, Total))


@dataclasses.dataclass(frozen=True)
class Xla(Backend):
    """Plays rounds with `lax.scan`, and composes with every transformation.

    Attributes:
        counts_later: Whether to scan only the players, and then count all the chunk's rounds at
            once. That suits an accelerator, where a round's time goes into launching kernels. It
            is possible because each entry of the tally is a sum or a maximum.
    """

    counts_later: bool = False

    kernel = "ordinary"

    def scan(
        self, step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        """A gradient stores only each round's carry: recomputing the rest is faster."""
        body = partial(jax.checkpoint(step, prevent_cse=False), parameters)
        unroll = 1
        if self.counts_later:
            round_jaxpr = jax.make_jaxpr(body)(carry, jax.tree.map(lambda x: x[0], xs))
            unroll = 1 if has_loop(round_jaxpr) else _UNROLLED_ROUNDS
        return jax.lax.scan(body, carry, xs, unroll=unroll)

    def play(self, rounds: Rounds) -> tuple[Any, Any, Any]:
        if not self.counts_later:
            return super().play(rounds)
        players, played = self.scan(rounds.play, rounds.parameters, rounds.players, rounds.drawn)
        count_alone = partial(rounds.add, rounds.parameters, _map_entries(_zeroed, rounds.tally))
        each_round = jax.vmap(count_alone)(rounds.drawn, played)
        after_last = _map_entries(_after_last, rounds.tally, each_round)
        after_each = _map_entries(_after_each, rounds.tally, each_round)
        return players, after_last, rounds.keep(after_each, played)

    def longest_chunk(self, work: Workload) -> int:
        if self.counts_later:
            return chunk_for_memory(self.working_bytes(work, 1), CHUNK_ROUNDS)
        return chunk_for_cache(work, CHUNK_ROUNDS)

    def working_bytes(self, work: Workload, chunk: int) -> int:
        if not self.counts_later:
            return chunk * work.streams * work.draw_bytes
        moves = work.runs if work.adaptive else work.streams
        return chunk * (work.runs * work.action_bytes + moves * work.move_bytes)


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
