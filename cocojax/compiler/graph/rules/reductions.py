"""Primitives that combine entries along axes."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.views import BOOL, View, apply, concatenated, iota, reduced, select

Axes = Sequence[int]

# Beyond so many terms, XLA's libraries multiply two matrices faster, and it accumulates faster.
_LARGE_PRODUCT, _LONG_ACCUMULATION = 2**15, 2**12


def _reduce(op: str, x: View, *, axes: Axes) -> View:
    if x.dtype == BOOL and op in ("add", "mul"):
        raise Declined("on bool")
    return reduced(op, x, axes)


def _arg_extreme(op: str, x: View, *, axes: Axes, index_dtype: np.dtype) -> View:
    """The first of those that tie, or the first NaN."""
    (axis,) = axes
    others = [other for other in range(len(x.shape)) if other != axis]
    found = x.equals(reduced(op, x, axes).spread(x.shape, others)) | x.differs(x)
    places = select(found, iota(x.root, x.shape, axis), x.shape[axis] - 1)
    return reduced("min", places, axes).astype(index_dtype)


def _accumulate(op: str, x: View, *, axis: int, reverse: bool) -> View:
    """Each step doubles the number of terms that an entry holds."""
    if x.dtype == BOOL and op in ("add", "mul"):
        raise Declined("on bool")
    if reverse:
        return _accumulate(op, x.reversed(axis), axis=axis, reverse=False).reversed(axis)
    length, reach = x.shape[axis], 1
    if length > _LONG_ACCUMULATION:
        x.root.slow.append("a long cumulative sum")
    while reach < length:
        joined = apply(op, x.part(axis, 0, length - reach), x.part(axis, reach, length - reach))
        x, reach = concatenated([x.part(axis, 0, reach), joined], axis), 2 * reach
    return x


def _product(
    left: View,
    right: View,
    *,
    dimension_numbers: tuple[tuple[Axes, Axes], tuple[Axes, Axes]],
    precision: object = None,
    preferred_element_type: np.dtype | None = None,
) -> View:
    dtype = np.dtype(preferred_element_type or left.dtype)
    if not isinstance(precision, tuple | None):
        raise Declined("with an algorithm of its own")
    if dtype == BOOL or not left.dtype == right.dtype == dtype:
        raise Declined(f"from {left.dtype} and {right.dtype} to {dtype}")
    # Name each axis of the terms. An operand's free axes are its own, and the others are shared.
    operands, (summed, batched) = (left, right), dimension_numbers
    names = []
    lengths: dict[tuple[int, int], int] = {}
    for side, operand in enumerate(operands):
        shared = {axis: (0, i) for i, axis in enumerate(batched[side])}
        shared |= {axis: (3, i) for i, axis in enumerate(summed[side])}
        names.append([shared.get(axis, (1 + side, axis)) for axis in range(len(operand.shape))])
        lengths |= dict(zip(names[side], operand.shape, strict=True))
    # The axis along which the larger operand is contiguous goes last, where it is vectorised.
    larger = names[right.size >= left.size]
    order = sorted(lengths, key=lambda name: (name in larger[-1:], name))
    shape = [lengths[name] for name in order]
    if math.prod(shape) > max(_LARGE_PRODUCT, left.size, right.size):
        left.root.slow.append("a product of large matrices")
    first, second = (
        x.spread(shape, map(order.index, n)) for x, n in zip(operands, names, strict=True)
    )
    total = reduced("add", first * second, [i for i, name in enumerate(order) if name[0] == 3])
    left_over = [name for name in order if name[0] != 3]
    return total.transposed([left_over.index(name) for name in sorted(left_over)])


_OPS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}

RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": partial(_reduce, op) for name, op in _OPS.items()},
    **{f"reduce_{op}": partial(_reduce, op) for op in ("and", "or", "xor")},
    **{f"cum{name}": partial(_accumulate, op) for name, op in _OPS.items()},
    "argmax": partial(_arg_extreme, "max"),
    "argmin": partial(_arg_extreme, "min"),
    "dot_general": _product,
}
