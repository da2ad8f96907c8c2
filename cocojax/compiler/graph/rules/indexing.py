"""Rules for primitives that read or write at computed indices.

Every index is clamped before it is used. A CPU writes in place. On a GPU, and in a short array,
each entry of the result selects between its old value and an update.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.loops import OpenLoop
from cocojax.compiler.graph.nodes import dense_strides
from cocojax.compiler.graph.reuse import FEW_ENTRIES
from cocojax.compiler.graph.views import (
    BOOL,
    INDEX,
    View,
    apply,
    common_region,
    constant,
    identity_of,
    iota,
    overwritten,
    reduced,
    select,
    shifted,
)

Mode = lax.GatherScatterMode

# A scatter that selects compares each entry with each update. Over 2²⁴ such pairs are declined.
_LARGEST_SCATTER = 2**24


def _clamped(index: View, most: int) -> tuple[View, View]:
    """The index clamped to [0, `most`], and whether it was already in that range."""
    nearest = index.maximum(0).minimum(min(most, np.iinfo(index.dtype).max))
    return nearest.astype(INDEX), nearest.equals(index)


def _all(x: View, conditions: Sequence[View]) -> View:
    return functools.reduce(operator.and_, conditions or [constant(x.root, True, BOOL)])


def _dynamic_slice(x: View, *starts: View, slice_sizes: Sequence[int]) -> View:
    steps = [
        (_clamped(start, length - size)[0], stride)
        for start, size, length, stride in zip(starts, slice_sizes, x.shape, x.strides, strict=True)
        if size < length
    ]
    return shifted(x.restrided(slice_sizes, x.strides), steps)


def _is_written_in_place(x: View, window: Sequence[int]) -> bool:
    """Selecting is faster only for single entries of a short array, which stays in registers."""
    return (x.size > FEW_ENTRIES or math.prod(window) > 1) and not x.root.on_gpu


def _dynamic_update_slice(x: View, update: View, *starts: View) -> View:
    if not update.size:
        return x
    spare = [length - size for length, size in zip(x.shape, update.shape, strict=True)]
    corner = {axis: _clamped(starts[axis], most)[0] for axis, most in enumerate(spare) if most}
    if corner and _is_written_in_place(x, update.shape):
        return overwritten(x, update, corner)
    steps, inside, strides = [], [], list(update.strides)
    for axis, start in corner.items():
        index, within = _clamped(iota(x.root, x.shape, axis) - start, update.shape[axis] - 1)
        steps.append((index, strides[axis]))
        inside.append(within)
        strides[axis] = 0
    return select(_all(x, inside), shifted(update.restrided(x.shape, strides), steps), x)


def _gather(
    x: View,
    indices: View,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: Mode,
    fill_value: object = None,
) -> View:
    numbers = dimension_numbers
    if mode not in (Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS) or 0 in slice_sizes:
        raise Declined(f"with mode {mode} and slices of {slice_sizes}")
    rank = len(numbers.offset_dims) + len(indices.shape) - 1
    batch_axes = [axis for axis in range(rank) if axis not in numbers.offset_dims]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    window = [axis for axis in range(len(x.shape)) if axis not in dropped]
    shape, strides = [0] * rank, [0] * rank
    for axis, length in zip(batch_axes, indices.shape[:-1], strict=True):
        shape[axis] = length
    for axis, own in zip(numbers.offset_dims, window, strict=True):
        shape[axis], strides[axis] = slice_sizes[own], x.strides[own]
    paired = zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True)
    for theirs, own in paired:
        strides[batch_axes[theirs]] = x.strides[own]

    steps, inside = [], []
    for position, own in enumerate(numbers.start_index_map):
        start = indices.row(len(batch_axes), position).broadcast(shape, batch_axes)
        index, within = _clamped(start, x.shape[own] - slice_sizes[own])
        steps.append((index, x.strides[own]))
        inside.append(within)
    found = shifted(x.restrided(shape, strides), steps)
    if mode != Mode.FILL_OR_DROP:
        return found
    if not isinstance(fill_value, bool | int | float | np.generic):
        raise Declined("with a fill value that is not a number")
    return select(_all(x, inside), found, float(fill_value) if x.dtype.kind == "f" else fill_value)  # type: ignore[arg-type]


def _scatter(
    op: str | None,
    x: View,
    indices: View,
    updates: View,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    indices_are_sorted: bool,
    unique_indices: bool,
    mode: Mode,
    update_consts: Sequence[object],
    update_jaxpr: object = None,
) -> View:
    """Combine each entry with its updates by `op`. With None, the last update replaces it.

    JAX leaves the order of several updates of one entry unspecified.
    """
    if op in ("min", "max") and x.dtype == BOOL:
        op = "and" if op == "min" else "or"
    elif (op is None and update_jaxpr is not None) or (op and x.dtype == BOOL):
        raise Declined("with a function of its own")
    if mode not in (Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS):
        raise Declined(f"with mode {mode}")
    if not (x.size and updates.size):
        return x
    windows = _windows(x, indices, updates, dimension_numbers, mode)
    if (count := windows[0].shape[0]) == 1:
        return _with_window(op, x, *(each.row(0, 0) for each in windows))
    if not _is_written_in_place(x, windows[0].shape[1:]):
        return _with_all_windows(op, x, *windows)
    region, varies = common_region(x, *windows)
    loop = OpenLoop(region, [x], [varies])
    new = _with_window(op, loop.carries[0], *map(loop.row_of, windows))
    return loop.close([new], constant(x.root, count, INDEX))[0][0]


def _windows(
    x: View, indices: View, updates: View, numbers: lax.ScatterDimensionNumbers, mode: Mode
) -> list[View]:
    """A scatter as a list of slices to update, along the first axis of each result.

    Returns their new values, whether each is kept, and their starts along each axis of `x`.
    """
    *batch, _ = indices.shape
    batch_axes = [a for a in range(len(updates.shape)) if a not in numbers.update_window_dims]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    lengths = (updates.shape[axis] for axis in numbers.update_window_dims)
    sizes = [1 if axis in dropped else next(lengths) for axis in range(len(x.shape))]

    starts, inside = [constant(x.root, 0, INDEX)] * len(sizes), []
    paired = zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    for own, theirs in paired:
        starts[own] = iota(x.root, batch, theirs)
    for position, own in enumerate(numbers.scatter_dims_to_operand_dims):
        starts[own], within = _clamped(indices.row(len(batch), position), x.shape[own] - sizes[own])
        inside += [within] * (mode != Mode.CLIP)
    count = math.prod(batch)
    values = updates.transposed([*batch_axes, *numbers.update_window_dims])
    others = (each.broadcast(batch).reshaped([count]) for each in (_all(x, inside), *starts))
    return [values.reshaped([count, *sizes]), *others]


def _with_window(op: str | None, x: View, values: View, is_kept: View, *starts: View) -> View:
    old = _dynamic_slice(x, *starts, slice_sizes=values.shape)
    new = select(is_kept, apply(op, old, values) if op else values, old)
    return _dynamic_update_slice(x, new, *starts)


def _with_all_windows(op: str | None, x: View, values: View, is_kept: View, *starts: View) -> View:
    """Compare every entry with every update. Several updates of one entry are reduced first."""
    pairs, shape = (values.size, x.size), values.shape
    if math.prod(pairs) > _LARGEST_SCATTER:
        raise Declined(f"of {values.size} numbers into {x.size}")
    targets = constant(x.root, 0, INDEX).broadcast(shape)
    for axis, (start, stride) in enumerate(zip(starts, dense_strides(x.shape), strict=True), 1):
        targets += (start.broadcast(shape, [0]) + iota(x.root, shape, axis)) * stride
    targets = select(is_kept.broadcast(shape, [0]), targets, -1).reshaped(pairs[:1])
    hit = targets.broadcast(pairs, [0]).equals(iota(x.root, pairs, 1))
    flat = values.reshaped(pairs[:1])
    if op is None:
        last = reduced("max", select(hit, iota(x.root, pairs, 0), 0), [0]).reshaped(x.shape)
        new = shifted(flat.row(0, 0).broadcast(x.shape), [(last, flat.strides[0])])
    else:
        joining = "add" if op == "sub" else op
        terms = select(hit, flat.broadcast(pairs, [0]), identity_of(joining, x.dtype).item())
        new = apply(op, x, reduced(joining, terms, [0]).reshaped(x.shape))
    return select(reduced("or", hit, [0]).reshaped(x.shape), new, x)


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    **{f"scatter-{op}": partial(_scatter, op) for op in ("add", "sub", "mul", "min", "max")},
}
