"""Rules for primitives that read or write at computed indices.

Every index is clamped before it is read from. Nothing is written at a computed index: each entry of
the result selects between its old value and an update.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.nodes import dense_strides
from cocojax.compiler.graph.views import (
    BOOL,
    INDEX,
    View,
    apply,
    constant,
    identity_of,
    iota,
    reduced,
    select,
    shifted,
)

Mode = lax.GatherScatterMode

# XLA writes an update in place. The kernel visits every entry, and in a scatter does so once for
# each update. Over 8192 extra visits are slower than XLA, and over 2²⁴ in a scatter are declined.
_SLOW_UPDATE, _LARGEST_SCATTER = 2**13, 2**24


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


def _dynamic_update_slice(x: View, update: View, *starts: View) -> View:
    if not update.size:
        return x
    if x.size - 4 * update.size > _SLOW_UPDATE:
        x.root.slow.append("an update of a small part of a large array")
    steps, inside, strides = [], [], list(update.strides)
    for axis, (start, size, length) in enumerate(zip(starts, update.shape, x.shape, strict=True)):
        if size < length:
            position = iota(x.root, x.shape, axis) - _clamped(start, length - size)[0]
            index, within = _clamped(position, size - 1)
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

    JAX leaves the order of several updates of one entry unspecified. Here they are reduced first.
    """
    if (op is None and update_jaxpr is not None) or (op and x.dtype == BOOL):
        raise Declined("with a function of its own")
    if not (x.size and updates.size):
        return x
    if x.size * updates.size > _LARGEST_SCATTER:
        raise Declined(f"of {updates.size} numbers into {x.size}")
    if x.size * updates.size > _SLOW_UPDATE:
        x.root.slow.append("a large scatter")
    pairs = updates.size, x.size
    targets = _targets(x, indices, updates, dimension_numbers, mode).reshaped(pairs[:1])
    hit = targets.broadcast(pairs, [0]).equals(iota(x.root, pairs, 1))
    flat = updates.reshaped(pairs[:1])
    if op is None:
        last = reduced("max", select(hit, iota(x.root, pairs, 0), 0), [0]).reshaped(x.shape)
        new = shifted(flat.row(0, 0).broadcast(x.shape), [(last, flat.strides[0])])
    else:
        terms = select(hit, flat.broadcast(pairs, [0]), identity_of(op, x.dtype).item())
        new = apply(op, x, reduced(op, terms, [0]).reshaped(x.shape))
    return select(reduced("or", hit, [0]).reshaped(x.shape), new, x)


def _targets(
    x: View, indices: View, updates: View, numbers: lax.ScatterDimensionNumbers, mode: Mode
) -> View:
    """For each update, the flat index of the entry that it goes to, or −1 if it is dropped."""
    if mode not in (Mode.CLIP, Mode.FILL_OR_DROP, Mode.PROMISE_IN_BOUNDS):
        raise Declined(f"with mode {mode}")
    shape, strides = updates.shape, dense_strides(x.shape)
    batch_axes = [axis for axis in range(len(shape)) if axis not in numbers.update_window_dims]
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    own_axes = (axis for axis in range(len(x.shape)) if axis not in dropped)
    window = dict(zip(own_axes, numbers.update_window_dims, strict=True))
    paired = (batch_axes[axis] for axis in numbers.scatter_indices_batching_dims)
    along = window | dict(zip(numbers.operand_batching_dims, paired, strict=True))

    target, inside = constant(x.root, 0, INDEX).broadcast(shape), []
    for own, axis in along.items():
        target += iota(x.root, shape, axis) * strides[own]
    for position, own in enumerate(numbers.scatter_dims_to_operand_dims):
        start = indices.row(len(batch_axes), position).broadcast(shape, batch_axes)
        index, within = _clamped(start, x.shape[own] - (shape[window[own]] if own in window else 1))
        target += index * strides[own]
        inside.append(within)
    return target if mode == Mode.CLIP else select(_all(x, inside), target, -1)


RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    **{f"scatter-{op}": partial(_scatter, op) for op in ("add", "mul", "min", "max")},
}
