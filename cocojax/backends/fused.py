"""The back end that has cocojax's compiler make one kernel of a chunk's rounds and their tally."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

from cocojax.backends.interface import (
    CHUNK_ROUNDS,
    Backend,
    Rounds,
    Workload,
    chunk_for_cache,
    chunk_for_memory,
)
from cocojax.compiler.cpu import machine
from cocojax.compiler.cpu.estimates import why_xla_is_faster
from cocojax.compiler.cpu.target import FEWEST_LANES, OnCores
from cocojax.compiler.cuda.layout import SCRATCH_BYTES
from cocojax.compiler.cuda.target import OnGpu
from cocojax.compiler.eigenvector_signs import depends_on_signs
from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.program import Program
from cocojax.compiler.scan.single import in_one_kernel
from cocojax.compiler.scan.tangents import fused_scan
from cocojax.compiler.scan.tracing import StepFunction, Traced
from cocojax.core.pytree import PyTree, T, working_dtype
from cocojax.jax_internals.settings import config

_CPU_CHUNK_ROUNDS, _GPU_CHUNK_ROUNDS = 4096, 8192
# On a CPU a chunk grows beyond `CHUNK_ROUNDS` only while the run still has this many chunks.
_FEWEST_CHUNKS = 128
# The most entries of states that one launch updates, which should take a fraction of a second.
# A GPU that also drives a display ends a kernel that runs for several.
_LAUNCH_UPDATES = 2**35
# The same for a chunk on a CPU, where a run can be interrupted only between chunks.
_CPU_CHUNK_UPDATES = 2**28
# On a GPU, XLA may hold a chunk's draws and recordings in two layouts at once.
_COPIES = 2


@dataclasses.dataclass(frozen=True)
class Fused(Backend):
    """Plays rounds in a kernel from `cocojax.compiler`, and composes with every transformation.

    Attributes:
        target: The CPU or the GPU to compile for.
        draws_in_rounds: Whether each round makes its own draw. Otherwise a chunk's come first.
        whole_runs: Whether a sweep's kernel includes each run's start and finish, if it can.
        only_if_faster: Whether to decline a round that XLA would play faster.
        eager: Whether to translate a round as soon as it is traced, and raise `Declined` then.
        many_runs: Whether that trial should assume that several runs are played together.
    """

    target: OnCores | OnGpu = dataclasses.field(default_factory=lambda: OnCores(threads=1))
    draws_in_rounds: bool = False
    whole_runs: bool = False
    only_if_faster: bool = False
    eager: bool = False
    many_runs: bool = False

    kernel = "fused"

    @property
    def on_gpu(self) -> bool:
        return isinstance(self.target, OnGpu)

    @property
    def is_experimental(self) -> bool:
        """No GPU has run the compiler's kernels yet."""
        return self.on_gpu

    def scan(
        self, step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        traced = Traced.of(step, parameters, carry, xs)
        if self.eager:
            unbatched = [False] * len(traced.operands)
            # With a single round, all the work on its draw would be hoisted out of the loop.
            trial = traced.step._replace(length=2) if self.only_if_faster else traced.step
            program = Program.of(trial, unbatched, lanes=1, on_gpu=self.on_gpu)
            if self.only_if_faster and (reason := why_xla_is_faster(program, self.many_runs)):
                raise Declined(reason)
            # A round's draw must be the one that XLA may make again for the comparator.
            must_match = self.only_if_faster or self.draws_in_rounds
            if must_match and depends_on_signs(traced.step.jaxpr):
                raise Declined("eigenvectors whose signs may matter")
        return fused_scan(traced, self.target)

    def play(self, rounds: Rounds) -> tuple[Any, Any, Any]:
        """A chunk of over `CHUNK_ROUNDS` rounds settles the tally in every round."""
        if len(jax.tree.leaves(rounds.drawn)[0]) <= CHUNK_ROUNDS:
            return super().play(rounds)
        return super().play(rounds._replace(add=lambda *given: rounds.settle(rounds.add(*given))))

    def whole(self, function: Callable[[Any], T], game: PyTree) -> T:
        """XLA takes several times as long to compile a run's start and finish as we do."""
        if not self.whole_runs:
            return function(game)
        return in_one_kernel(function, game, self.target)

    def obstacle(self, work: Workload) -> str | None:
        if work.split:
            return "the policy is split over devices"
        if config.jax_disable_jit:
            return "jit is disabled"
        if not self.on_gpu and (obstacle := machine.obstacle()):
            return obstacle
        # Neither threads nor whole runs change the answer, so such back ends share one trace.
        target = self.target if self.on_gpu else OnCores(threads=1)
        trial = dataclasses.replace(self, target=target, whole_runs=False, eager=True)
        return work.trace(dataclasses.replace(trial, many_runs=work.runs >= FEWEST_LANES))

    def longest_chunk(self, work: Workload) -> int:
        # A gradient keeps each state of one chunk, and one state for each chunk.
        for_gradients = max(CHUNK_ROUNDS, min(2 * math.isqrt(work.horizon), 2 * CHUNK_ROUNDS))
        if self.on_gpu:
            most = min(_GPU_CHUNK_ROUNDS, _LAUNCH_UPDATES // (work.runs * work.state_values))
            if work.transformed:
                most = chunk_for_cache(work, min(most, for_gradients), stores_draws=False)
            return chunk_for_memory(self._gpu_round_bytes(work), most)
        most = min(_CPU_CHUNK_ROUNDS, max(CHUNK_ROUNDS, work.horizon // _FEWEST_CHUNKS))
        stores_draws = not self.draws_in_rounds or work.kept_bytes > 0
        if work.transformed:
            return chunk_for_cache(work, for_gradients, stores_draws)
        # Each chunk copies the state in and out, so a large state needs long chunks most of all.
        most = min(most, _CPU_CHUNK_UPDATES // (work.runs * work.state_values))
        kept_values = max(1, work.kept_bytes // working_dtype().itemsize)
        return chunk_for_cache(work._replace(state_values=kept_values), most, stores_draws)

    def working_bytes(self, work: Workload, chunk: int) -> int:
        if self.on_gpu:
            return chunk * self._gpu_round_bytes(work) + SCRATCH_BYTES
        return chunk * work.streams * work.draw_bytes

    def _gpu_round_bytes(self, work: Workload) -> int:
        drawn = 0 if self.draws_in_rounds else work.streams * work.draw_bytes
        return _COPIES * (drawn + work.runs * work.kept_bytes)
