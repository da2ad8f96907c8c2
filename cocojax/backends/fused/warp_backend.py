"""The back end that plays a chunk's rounds in one kernel on an NVIDIA GPU, through Warp."""

import dataclasses
import importlib
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp

from cocojax.backends import interface
from cocojax.backends.fused.backend import Fused
from cocojax.backends.fused.step import Batch, Step
from cocojax.backends.fused.tangents import fused_scan
from cocojax.backends.fused.tracing import Traced
from cocojax.backends.fused.warp.source import SCRATCH_BYTES, Source
from cocojax.backends.fused.warp.words import WORD, length_of
from cocojax.backends.interface import Backend, Workload
from cocojax.backends.xla.counting_later import CountingLater, chunk_that_fits
from cocojax.pytree import PyTree, T

# One thread goes through the whole state, so the ordinary kernel suits a larger one.
MOST_STATE_VALUES = 2**16
# A chunk's arrays are there as XLA has them, transposed, and packed.
_COPIES = 3


@dataclasses.dataclass(frozen=True)
class InThreads:
    """The target that gives each run a thread. Warp executes the same kernel on a CPU too."""

    platforms: ClassVar[tuple[str, ...]] = ("cuda", "cpu")
    differentiates: ClassVar[bool] = False

    def call(self, *operands: jax.Array, step: Step, batches: Sequence[Batch]) -> list[jax.Array]:
        from cocojax.backends.fused.warp.launch import launched

        source = Source.of(step, batches)
        parts = [section.packed(x) for section, x in zip(source.given, operands, strict=True)]
        given = jnp.concatenate([*parts, jnp.zeros(1, WORD)])
        sizes = source.threads, length_of(source.found), source.scratch_words
        found = launched(source.text, given, *sizes)
        results = [section.unpacked(found) for section in source.found]
        for place in source.unchanged:
            results[place] = source.found[place].spread(
                operands[step.held + place], source.given[step.held + place]
            )
        return results


@dataclasses.dataclass(frozen=True)
class Warp(Fused):
    """XLA makes a chunk's draws at once. No GPU has run it, so a sweep checks it first."""

    checked_against: ClassVar[Backend | None] = CountingLater()
    chunk_rounds = 8192

    def scan(
        self, step: interface.Step[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        return fused_scan(Traced.of(step, parameters, carry, xs), InThreads())

    def longest_chunk(self, work: Workload) -> int:
        return chunk_that_fits(_round_bytes(work), self.chunk_rounds)

    def working_bytes(self, work: Workload, chunk: int) -> int:
        return chunk * _round_bytes(work) + SCRATCH_BYTES

    def obstacle(self, work: Workload) -> str | None:
        if not (work.on_cpu or is_nvidia(work)):
            return f"it needs an NVIDIA GPU, and this is a {work.device.device_kind}"
        if work.in_sweep and work.transformed:
            return "on a GPU it takes no gradients"
        if (size := work.state_values) > MOST_STATE_VALUES:
            limit = f"{MOST_STATE_VALUES:,}"
            return f"the state has an array of {size:,} numbers, and the limit is {limit}"
        return super().obstacle(work) or work.trace(EagerWarp())


class EagerWarp(Warp):
    """Writes the kernel at once, so that it declines before anything is compiled."""

    def scan(
        self, step: interface.Step[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        Source.of((traced := Traced.of(step, parameters, carry, xs)).step, ())
        return fused_scan(traced, InThreads())


def is_nvidia(work: Workload) -> bool:
    return "cuda" in work.device.client.platform_version.lower()


def what_warp_lacks(work: Workload) -> str | None:
    """Why it cannot be used on that device, with the remedy."""
    try:
        launch = importlib.import_module("cocojax.backends.fused.warp.launch")
    except (ImportError, OSError) as error:
        return f"NVIDIA Warp does not load ({error}). Install cocojax with the extra [cuda]"
    return launch.obstacle(work.device)


def _round_bytes(work: Workload) -> int:
    return _COPIES * (work.streams * work.draw_bytes + work.runs * work.kept_bytes)
