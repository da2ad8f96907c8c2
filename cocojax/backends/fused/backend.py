"""What the fused back ends share."""

from typing import Any

import jax

from cocojax.backends.interface import CHUNK_ROUNDS, Backend, Rounds, Workload


class Fused(Backend):
    """Base of those that compile a chunk's rounds, and their tally, as one kernel."""

    kernel = "fused"
    chunk_rounds = 4096

    def play(self, rounds: Rounds) -> tuple[Any, Any, Any]:
        if len(jax.tree.leaves(rounds.drawn)[0]) <= CHUNK_ROUNDS:
            return super().play(rounds)
        return super().play(rounds._replace(add=lambda *given: rounds.settle(rounds.add(*given))))

    def obstacle(self, work: Workload) -> str | None:
        if work.split:
            return "the policy is split over devices"
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined, unused-ignore]
            return "jit is disabled"
        return None
