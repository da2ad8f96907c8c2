"""The CPU target: lays the runs of a `vmap` out in SIMD lanes, and calls the kernel on them."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.compiler.cpu import machine
from cocojax.compiler.cpu.estimates import leaves_vectors_empty
from cocojax.compiler.cpu.source import Source
from cocojax.compiler.graph.nodes import MAX_LANES
from cocojax.compiler.graph.program import Program
from cocojax.compiler.scan.step import Batch, Step

# The numbers of lanes that a kernel may have. Fewer than 4 runs are played one at a time.
FEWEST_LANES = 4
_WIDTHS = (FEWEST_LANES, 8, 16, 32, 48, *range(64, MAX_LANES + 1, 32))
# An array of over 512 entries, with a last axis of 32 or more, vectorises better along that axis.
_LARGE_ARRAY, _LONG_AXIS = 512, 32


@dataclasses.dataclass(frozen=True)
class OnCores:
    """The CPU target. Up to `threads` threads share the large arrays of one run."""

    threads: int
    platforms: ClassVar[tuple[str, ...]] = ("cpu",)

    def call(self, *operands: jax.Array, step: Step, batches: Sequence[Batch]) -> list[jax.Array]:
        return call_kernel(*operands, step=step, batches=batches, threads=self.threads)


def call_kernel(
    *operands: jax.Array, step: Step, batches: Sequence[Batch], threads: int
) -> list[jax.Array]:
    """The scan's results. The largest `vmap` axis has the lanes, and `lax.map` does the rest."""
    sizes = [batch.size for batch in batches]
    if len(sizes) < 2:
        return _in_lanes(operands, step, batches, threads)
    level = len(sizes) - 1 - sizes[::-1].index(min(sizes))
    batch, before = batches[level], batches[:level]
    own = {
        i: jnp.moveaxis(x, sum(each.has_axis[i] for each in before), 0)
        for i, x in enumerate(operands)
        if batch.has_axis[i]
    }

    def one_member(own: dict[int, jax.Array]) -> list[jax.Array]:
        given = (dict(enumerate(operands)) | own).values()
        return call_kernel(
            *given, step=step, batches=(*before, *batches[level + 1 :]), threads=threads
        )

    has_axis, earlier = batch.of_results(step), [each.of_results(step) for each in before]
    return [
        jnp.moveaxis(x, 0, sum(has[index] for has in earlier)) if has_axis[index] else x[0]
        for index, x in enumerate(jax.lax.map(one_member, own))
    ]


def _in_lanes(
    operands: Sequence[jax.Array], step: Step, batches: Sequence[Batch], threads: int
) -> list[jax.Array]:
    """The scan's results under at most one `vmap`, whose runs are cut into blocks of lanes."""
    runs, has_axis = batches[0] if batches else (1, (False,) * len(operands))
    lanes, blocks = _lanes(step, runs)
    (consts, _, rows), (carried, emitted) = step.parted(has_axis), step.varying(has_axis)
    varies, results_vary = [*consts, *carried, *rows], carried + emitted

    def in_blocks(x: jax.Array) -> jax.Array:
        # Spare lanes repeat the last run, so that they never prolong a while loop.
        spare = jnp.broadcast_to(x[-1:], (lanes * blocks - len(x), *x.shape[1:]))
        return jnp.moveaxis(jnp.concatenate([x, spare]).reshape(blocks, lanes, *x.shape[1:]), 1, -1)

    def by_run(x: jax.Array) -> jax.Array:
        return jnp.moveaxis(x, -1, 1).reshape(lanes * blocks, *x.shape[1:-1])[:runs]

    kernel = _kernel(step, varies, results_vary, lanes, threads)
    own = {i: in_blocks(x if has_axis[i] else x[None]) for i, x in enumerate(operands) if varies[i]}

    def one_block(own: dict[int, jax.Array]) -> list[jax.Array]:
        return kernel(*(dict(enumerate(operands)) | own).values(), np.int32(step.length))[:-1]

    if blocks > 1:
        results = jax.lax.map(one_block, own)
    else:
        results = [x[None] for x in one_block({i: x[0] for i, x in own.items()})]
    return [by_run(x) if vary else x[0] for x, vary in zip(results, results_vary, strict=True)]


def _lanes(step: Step, runs: int) -> tuple[int, int]:
    """How many runs one call of the kernel plays, and how many calls that takes."""
    is_large = math.prod(step.largest) > _LARGE_ARRAY and step.largest[-1] >= _LONG_AXIS
    if runs < FEWEST_LANES:
        return 1, runs
    if is_large and not leaves_vectors_empty(
        Program.of(step, [False] * len(step.operand_types), 1)
    ):
        return 1, runs
    blocks = -(-runs // _WIDTHS[-1])
    return next(lanes for lanes in _WIDTHS if lanes * blocks >= runs), blocks


def _kernel(
    step: Step,
    varies: Sequence[bool],
    results_vary: Sequence[bool],
    lanes: int,
    threads: int,
) -> Callable[..., list[jax.Array]]:
    processor, avals = machine.host(), step.result_types
    program = Program.of(step, varies, lanes)
    source = Source.of(program, len(avals), processor.register_bytes, threads)
    results = [
        jax.ShapeDtypeStruct((*aval.shape, *(lanes,) * varies), aval.dtype)
        for aval, varies in zip(avals, results_vary, strict=True)
    ]
    call: Any = jax.ffi.ffi_call(
        machine.loaded(source.text, processor),
        [*results, jax.ShapeDtypeStruct((source.scratch_bytes,), np.uint8)],
        input_output_aliases={step.held + index: index for index in range(step.carries)},
    )
    return call
