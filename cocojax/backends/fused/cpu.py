"""The fused back end for a CPU."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cocojax.backends.fused.backend import Fused, chunk_for_gradients
from cocojax.backends.interface import CHUNK_ROUNDS, Workload
from cocojax.backends.xla.lanes import Lanes
from cocojax.compiler.cpu import machine
from cocojax.compiler.cpu.target import OnCores
from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.program import Program
from cocojax.compiler.scan.step import Step
from cocojax.compiler.scan.tangents import fused_scan
from cocojax.compiler.scan.tracing import Traced
from cocojax.core.pytree import PyTree, T
from cocojax.jax_internals.jaxprs import equations

_FEWEST_CHUNKS = 128


@dataclasses.dataclass(frozen=True)
class FusedCpu(Fused, Lanes):
    """Plays runs side by side in the lanes of vectors, or one large run on several cores.

    Attributes:
        threads: How many may share the large arrays of one run.
        only_if_faster: Whether to refuse a round that XLA would play faster.
        whole_runs: Whether the kernel takes a run's start and finish too, if it can.
    """

    threads: int = 1
    only_if_faster: bool = False
    whole_runs: bool = False

    @property
    def target(self) -> OnCores:
        return OnCores(self.threads)

    def translate(self, step: Step) -> None:
        program = Program.of(step, [False] * len(step.operand_types), lanes=1)
        if self.only_if_faster and program.root.slow:
            raise Declined(program.root.slow[0])

    def longest_chunk(self, work: Workload) -> int:
        """A long run gains from fewer calls."""
        if self.draws_in_rounds and not work.records:  # Nothing is stored for each round.
            work = work._replace(streams=1, move_values=1)
        most = max(CHUNK_ROUNDS, work.horizon // _FEWEST_CHUNKS)
        most = chunk_for_gradients(work.horizon) if work.transformed else most
        return min(super().longest_chunk(work), most)

    def whole(self, function: Callable[[Any], T], game: PyTree) -> T:
        """XLA takes several times as long to compile those few hundred small operations."""
        if not self.whole_runs:
            return function(game)
        traced = Traced.of(lambda game, *_: ((), function(game)), game, (), np.zeros(1, bool))
        inner = (each.params.get("step") for each in equations(traced.step.jaxpr))
        largest = max((step.largest for step in inner if isinstance(step, Step)), key=math.prod)
        traced = traced._replace(step=traced.step._replace(largest=largest, is_optional=True))
        return jax.tree.map(lambda rows: rows[0], fused_scan(traced, self.target)[1])

    def obstacle(self, work: Workload) -> str | None:
        eager = FusedCpu(
            only_if_faster=self.only_if_faster, draws_in_rounds=self.draws_in_rounds, eager=True
        )
        return super().obstacle(work) or machine.obstacle() or work.trace(eager)
