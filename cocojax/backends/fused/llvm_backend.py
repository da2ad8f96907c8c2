"""The back end that compiles a chunk's rounds through LLVM, for a CPU."""

import dataclasses
from typing import Any

import jax

from cocojax.backends.fused.cpu_tangents import fused_scan
from cocojax.backends.fused.llvm import machine
from cocojax.backends.fused.program import Program
from cocojax.backends.fused.tracing import Traced
from cocojax.backends.interface import CHUNK_ROUNDS, Declined, Rounds, Step, Workload
from cocojax.backends.xla.lanes import Lanes
from cocojax.pytree import PyTree, T

_FEWEST_CHUNKS = 128


@dataclasses.dataclass(frozen=True)
class Llvm(Lanes):
    """It composes with every transformation.

    Attributes:
        threads: How many may share the large arrays of one run.
        only_if_faster: Whether to refuse a round that XLA would play faster.
        draws_in_rounds: Whether the kernel makes the draws too. Otherwise XLA does.
    """

    threads: int = 1
    only_if_faster: bool = False
    draws_in_rounds: bool = False

    kernel = "fused"
    chunk_rounds = 4096

    def play(self, rounds: Rounds) -> tuple[Any, Any, Any]:
        if len(jax.tree.leaves(rounds.drawn)[0]) <= CHUNK_ROUNDS:
            return super().play(rounds)
        return super().play(rounds._replace(add=lambda *given: rounds.settle(rounds.add(*given))))

    def longest_chunk(self, work: Workload) -> int:
        """A long run gains from fewer calls. A gradient keeps a chunk's states, so it cannot."""
        most = (
            CHUNK_ROUNDS if work.transformed else max(CHUNK_ROUNDS, work.horizon // _FEWEST_CHUNKS)
        )
        if self.draws_in_rounds:  # They are never stored, so they need not fit in the cache.
            work = work._replace(streams=1)
        return min(super().longest_chunk(work), most)

    def scan(self, step: Step[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
        return fused_scan(Traced.of(step, parameters, carry, xs), self.threads)

    def obstacle(self, work: Workload) -> str | None:
        if work.split:
            return "the policy is split over devices"
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined, unused-ignore]
            return "jit is disabled"
        eager = EagerLlvm(only_if_faster=self.only_if_faster, draws_in_rounds=self.draws_in_rounds)
        return machine.obstacle() or work.trace(eager)


class EagerLlvm(Llvm):
    """Translates the round at once, so that it declines before anything is compiled."""

    def scan(self, step: Step[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
        traced = Traced.of(step, parameters, carry, xs)
        program = Program.of(traced.step, [False] * len(traced.operands), lanes=1)
        if self.only_if_faster and program.root.slow:
            raise Declined(program.root.slow[0])
        return fused_scan(traced, self.threads)
