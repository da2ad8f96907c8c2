"""Laying the runs out in lanes, and calling the kernel on them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.backends.fused.llvm import machine
from cocojax.backends.fused.llvm.source import Source
from cocojax.backends.fused.program import Program, Step

# Runs lie side by side in the lanes, so many at a time. Fewer are played in turn.
_WIDTHS = (4, 8, 16, 32, 48, 64)
# An array of so many entries, with a last axis so long, fills the lanes better by itself.
_LARGE_ARRAY, _LONG_AXIS = 512, 32


class Batch(NamedTuple):
    """One `vmap`: its size, and which operands have its axis."""

    size: int
    has_axis: tuple[bool, ...]

    def of_results(self, step: Step) -> list[bool]:
        """Which results have it."""
        carried, emitted = step.varying(self.has_axis)
        return carried + emitted


def length_of(operands: Sequence[Any], batches: Sequence[Batch]) -> int:
    """The number of rounds. The last operand has a row for each."""
    return operands[-1].shape[sum(batch.has_axis[-1] for batch in batches)]


def call_kernel(*operands: jax.Array, step: Step, batches: Sequence[Batch], threads: int) -> Any:
    """The runs of all batches are put in one row, and that is cut into blocks of lanes."""
    sizes, length = [batch.size for batch in batches], length_of(operands, batches)
    runs, given = math.prod(sizes), [[b.has_axis[i] for b in batches] for i in range(len(operands))]
    lanes, blocks = _lanes(step, runs)
    carried, emitted = step.varying(list(map(any, given)))
    held, _, rows = step.parted(list(map(any, given)))
    varies, results_vary = [*held, *carried, *rows], carried + emitted

    def in_blocks(x: jax.Array, has_axes: list[bool]) -> jax.Array:
        own = x.shape[sum(has_axes) :]
        x = jnp.expand_dims(x, [axis for axis, has in enumerate(has_axes) if not has])
        x = jnp.broadcast_to(x, (*sizes, *own)).reshape(runs, *own)
        # Spare lanes repeat a run, so that they leave each loop with it.
        x = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (lanes * blocks - runs, *own))])
        return jnp.moveaxis(x.reshape(blocks, lanes, *own), 1, -1)

    def by_run(x: jax.Array, has_axes: list[bool]) -> jax.Array:
        own = x.shape[1:-1]
        x = jnp.moveaxis(x, -1, 1).reshape(lanes * blocks, *own)[:runs].reshape(*sizes, *own)
        return x[tuple(slice(None) if has else 0 for has in has_axes)]

    kernel = _kernel(step, varies, results_vary, lanes, length, threads)
    own = {i: in_blocks(x, given[i]) for i, x in enumerate(operands) if varies[i]}

    def one_block(own: dict[int, jax.Array]) -> list[jax.Array]:
        return kernel(*(dict(enumerate(operands)) | own).values(), np.int32(length))[:-1]

    if blocks > 1 and own:
        results = jax.lax.map(one_block, own)
    else:
        results = [x[None] for x in one_block({i: x[0] for i, x in own.items()})]
    axes = [batch.of_results(step) for batch in batches]
    return [
        by_run(x, [has[place] for has in axes]) if results_vary[place] else x[0]
        for place, x in enumerate(results)
    ]


def _lanes(step: Step, runs: int) -> tuple[int, int]:
    """How many runs one call of the kernel plays, and how many calls that takes."""
    largest = max(step.jaxpr.in_avals[step.held :], key=lambda kind: kind.size)
    if runs < _WIDTHS[0] or (largest.size > _LARGE_ARRAY and largest.shape[-1] >= _LONG_AXIS):
        return 1, runs
    blocks = -(-runs // _WIDTHS[-1])
    return next(lanes for lanes in _WIDTHS if lanes * blocks >= runs), blocks


def _kernel(
    step: Step,
    varies: Sequence[bool],
    results_vary: Sequence[bool],
    lanes: int,
    length: int,
    threads: int,
) -> Any:
    processor, kinds = machine.host(), step.jaxpr.out_avals
    program = Program.of(step, varies, lanes, length)
    source = Source.of(program, len(kinds), processor.register_bytes, threads)
    results = [
        jax.ShapeDtypeStruct(
            (*(length,) * (place >= step.carries), *kind.shape, *(lanes,) * results_vary[place]),
            kind.dtype,
        )
        for place, kind in enumerate(kinds)
    ]
    return jax.ffi.ffi_call(
        machine.loaded(source.text, processor),
        [*results, jax.ShapeDtypeStruct((source.scratch_bytes,), np.uint8)],
        input_output_aliases={step.held + place: place for place in range(step.carries)},
    )
