"""The fused back end for an NVIDIA GPU."""

import dataclasses
from typing import ClassVar

from cocojax.backends.fused.backend import Fused, chunk_for_gradients
from cocojax.backends.interface import Backend, Workload
from cocojax.backends.xla.counting_later import CountingLater, chunk_that_fits
from cocojax.compiler.cuda.layout import SCRATCH_BYTES
from cocojax.compiler.cuda.target import OnGpu
from cocojax.compiler.graph.program import Program
from cocojax.compiler.scan.step import Step

# One launch updates at most so many entries of states, which should take a fraction of a second.
# A GPU that also drives a display ends a kernel that runs for several.
_LAUNCH_UPDATES = 2**35
# XLA may hold a chunk's draws, and what is kept of its rounds, in two layouts at once.
_COPIES = 2


@dataclasses.dataclass(frozen=True)
class FusedGpu(Fused):
    """Gives each run a team of threads. No GPU has run it, so a sweep checks it first."""

    on: OnGpu

    checked_against: ClassVar[Backend | None] = CountingLater()
    chunk_rounds = 8192

    @property
    def target(self) -> OnGpu:
        return self.on

    def translate(self, step: Step) -> None:
        Program.of(step, [False] * len(step.operand_types), lanes=1, on_gpu=True)

    def longest_chunk(self, work: Workload) -> int:
        most = min(self.chunk_rounds, _LAUNCH_UPDATES // (work.runs * work.state_values))
        if work.transformed:
            by_states = super().longest_chunk(work._replace(streams=1, move_values=1))
            most = min(most, by_states, chunk_for_gradients(work.horizon))
        return chunk_that_fits(self._round_bytes(work), most)

    def working_bytes(self, work: Workload, chunk: int) -> int:
        return chunk * self._round_bytes(work) + SCRATCH_BYTES

    def obstacle(self, work: Workload) -> str | None:
        return super().obstacle(work) or work.trace(dataclasses.replace(self, eager=True))

    def _round_bytes(self, work: Workload) -> int:
        drawn = 0 if self.draws_in_rounds else work.streams * work.draw_bytes
        return _COPIES * (drawn + work.runs * work.kept_bytes)
