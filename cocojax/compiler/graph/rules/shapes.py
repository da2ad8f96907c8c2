"""Rules for primitives that only rearrange entries, at indices that are static."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from cocojax.compiler.graph.views import View, concatenated, stacked

Axes = Sequence[int]


def _broadcast(x: View, *, shape: Axes, broadcast_dimensions: Axes) -> View:
    return x.broadcast(shape, broadcast_dimensions)


def _reshape(x: View, *, new_sizes: Axes, dimensions: Axes | None = None) -> View:
    return (x.transposed(dimensions) if dimensions else x).reshaped(new_sizes)


def _squeeze(x: View, *, dimensions: Axes) -> View:
    return x.reshaped([length for axis, length in enumerate(x.shape) if axis not in dimensions])


def _slice(
    x: View, *, start_indices: Axes, limit_indices: Axes, strides: Axes | None = None
) -> View:
    for axis, taken in enumerate(
        map(range, start_indices, limit_indices, strides or itertools.repeat(1))
    ):
        x = x.part(axis, taken.start, len(taken), taken.step)
    return x


def _reverse(x: View, *, dimensions: Axes) -> View:
    for axis in dimensions:
        x = x.reversed(axis)
    return x


def _split(x: View, *, sizes: Axes, axis: int) -> list[View]:
    starts = itertools.accumulate(sizes, initial=0)
    return [x.part(axis, start, size) for start, size in zip(starts, sizes, strict=False)]


def _tile(x: View, *, reps: Axes) -> View:
    pairs = list(zip(reps, x.shape, strict=True))
    repeated = x.broadcast([n for pair in pairs for n in pair], range(1, 2 * len(reps), 2))
    return repeated.reshaped([times * length for times, length in pairs])


def _pad(x: View, value: View, *, padding_config: Sequence[tuple[int, int, int]]) -> View:
    for axis, (low, high, between) in enumerate(padding_config):
        before, length, after = x.shape[:axis], x.shape[axis], x.shape[axis + 1 :]
        if between and length > 1:
            gaps = value.broadcast((*before, length, between, *after))
            x = concatenated([x.reshaped((*before, length, 1, *after)), gaps], axis + 1)
            x = x.reshaped((*before, length * (1 + between), *after))
            length += (length - 1) * between
            x = x.part(axis, 0, length)
        left, right = (value.broadcast((*before, max(n, 0), *after)) for n in (low, high))
        x = concatenated([left, x, right], axis).part(axis, max(-low, 0), low + length + high)
    return x


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "slice": _slice,
    "rev": _reverse,
    "split": _split,
    "tile": _tile,
    "pad": _pad,
    "transpose": lambda x, *, permutation: x.transposed(permutation),
    "concatenate": lambda *parts, dimension: concatenated(parts, dimension),
    "stack": lambda *parts, axis: stacked(parts, axis),
    "unstack": lambda x, *, axis: [x.row(axis, index) for index in range(x.shape[axis])],
}
