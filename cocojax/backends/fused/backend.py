"""What the fused back ends share."""

import dataclasses
import math
from typing import Any

import jax

from cocojax.backends.interface import CHUNK_ROUNDS, Backend, Rounds, Workload
from cocojax.compiler.scan.step import Step, Target
from cocojax.compiler.scan.tangents import fused_scan
from cocojax.compiler.scan.tracing import StepFunction, Traced
from cocojax.core.pytree import PyTree, T
from cocojax.jax_internals.settings import config


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fused(Backend):
    """Base of those that compile a chunk's rounds, and their tally, as one kernel.

    They compose with every transformation.

    Attributes:
        draws_in_rounds: Whether each round makes its own draw. Otherwise a chunk's come first.
        eager: Whether to translate a round when it is traced, to decline before anything compiles.
    """

    draws_in_rounds: bool = False
    eager: bool = False

    kernel = "fused"
    chunk_rounds = 4096

    @property
    def target(self) -> Target:
        raise NotImplementedError

    def translate(self, step: Step) -> None:
        """Raise `Declined` if this back end will not play the step."""
        raise NotImplementedError

    def scan(
        self, step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        traced = Traced.of(step, parameters, carry, xs)
        if self.eager:
            self.translate(traced.step)
        return fused_scan(traced, self.target)

    def play(self, rounds: Rounds) -> tuple[Any, Any, Any]:
        if len(jax.tree.leaves(rounds.drawn)[0]) <= CHUNK_ROUNDS:
            return super().play(rounds)
        return super().play(rounds._replace(add=lambda *given: rounds.settle(rounds.add(*given))))

    def obstacle(self, work: Workload) -> str | None:
        if work.split:
            return "the policy is split over devices"
        if config.jax_disable_jit:
            return "jit is disabled"
        return None


def chunk_for_gradients(horizon: int) -> int:
    """A gradient keeps each state of one chunk, and one state for each chunk."""
    return max(CHUNK_ROUNDS, min(2 * math.isqrt(horizon), 2 * CHUNK_ROUNDS))
