"""The back end that compiles a chunk's rounds through LLVM, for a CPU."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cocojax.backends import interface
from cocojax.backends.fused.backend import Fused
from cocojax.backends.fused.cpu_call import OnCores
from cocojax.backends.fused.llvm import machine
from cocojax.backends.fused.program import Program
from cocojax.backends.fused.step import Step
from cocojax.backends.fused.tangents import fused_scan
from cocojax.backends.fused.tracing import Traced
from cocojax.backends.interface import CHUNK_ROUNDS, Declined, Workload
from cocojax.backends.xla.lanes import Lanes
from cocojax.numerics.jaxprs import equations
from cocojax.pytree import PyTree, T

_FEWEST_CHUNKS = 128


@dataclasses.dataclass(frozen=True)
class Llvm(Fused, Lanes):
    """It composes with every transformation.

    Attributes:
        threads: How many may share the large arrays of one run.
        only_if_faster: Whether to refuse a round that XLA would play faster.
        draws_in_rounds: Whether each round makes its own draw. Otherwise a chunk's come first.
        whole_runs: Whether the kernel takes a run's start and finish too, if it can.
    """

    threads: int = 1
    only_if_faster: bool = False
    draws_in_rounds: bool = False
    whole_runs: bool = False

    def longest_chunk(self, work: Workload) -> int:
        """A long run gains from fewer calls. A gradient keeps a chunk's states, so less so."""
        if self.draws_in_rounds and not work.records:  # Nothing is stored for each round.
            work = work._replace(streams=1, move_values=1)
        most = work.horizon // _FEWEST_CHUNKS
        if work.transformed:
            most = min(2 * math.isqrt(work.horizon), 2 * CHUNK_ROUNDS)
        return min(super().longest_chunk(work), max(CHUNK_ROUNDS, most))

    def scan(
        self, step: interface.Step[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        return fused_scan(Traced.of(step, parameters, carry, xs), OnCores(self.threads))

    def whole(self, function: Callable[[Any], T], game: PyTree) -> T:
        """XLA takes several times as long to compile those few hundred small operations."""
        if not self.whole_runs:
            return function(game)
        traced = Traced.of(lambda game, *_: ((), function(game)), game, (), np.zeros(1, bool))
        inner = (each.params.get("step") for each in equations(traced.step.jaxpr.jaxpr))
        largest = max((step.largest for step in inner if isinstance(step, Step)), key=math.prod)
        traced = traced._replace(step=traced.step._replace(largest=largest, is_optional=True))
        return jax.tree.map(lambda rows: rows[0], fused_scan(traced, OnCores(self.threads))[1])

    def obstacle(self, work: Workload) -> str | None:
        eager = EagerLlvm(only_if_faster=self.only_if_faster, draws_in_rounds=self.draws_in_rounds)
        return super().obstacle(work) or machine.obstacle() or work.trace(eager)


class EagerLlvm(Llvm):
    """Translates the round at once, so that it declines before anything is compiled."""

    def scan(
        self, step: interface.Step[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        traced = Traced.of(step, parameters, carry, xs)
        program = Program.of(traced.step, [False] * len(traced.operands), lanes=1)
        if self.only_if_faster and program.root.slow:
            raise Declined(program.root.slow[0])
        return fused_scan(traced, OnCores(self.threads))
