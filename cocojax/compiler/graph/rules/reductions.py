"""Rules for reductions, cumulative reductions and `dot_general`."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.loops import OpenLoop
from cocojax.compiler.graph.views import (
    BOOL,
    INDEX,
    View,
    apply,
    concatenated,
    constant,
    identity_of,
    iota,
    reduced,
    select,
)

Axes = Sequence[int]

# XLA is faster for a matrix product of over 32,768 terms, and a cumulative sum of over 4096.
_LARGE_PRODUCT, _LONG_CUMULATIVE = 2**15, 2**12
# XLA on a CPU splits a cumulative sum into blocks of 16 terms.
_CUMULATIVE_BLOCK = 16


def _reduce(op: str, x: View, *, axes: Axes) -> View:
    if x.dtype == BOOL and op in ("add", "mul"):
        raise Declined("on bool")
    return reduced(op, x, axes)


def _arg_extreme(op: str, x: View, *, axes: Axes, index_dtype: np.dtype) -> View:
    """`argmax` or `argmin`: the index of the first NaN, or else of the first extreme entry."""
    (axis,) = axes
    others = [other for other in range(len(x.shape)) if other != axis]
    found = x.equals(reduced(op, x, axes).broadcast(x.shape, others)) | x.differs(x)
    indices = select(found, iota(x.root, x.shape, axis), x.shape[axis] - 1)
    return reduced("min", indices, axes).astype(index_dtype)


def _cumulative(op: str, x: View, *, axis: int, reverse: bool) -> View:
    if x.dtype == BOOL and op in ("add", "mul"):
        raise Declined("on bool")
    if reverse:
        return _cumulative(op, x.reversed(axis), axis=axis, reverse=False).reversed(axis)
    if x.shape[axis] > _LONG_CUMULATIVE:
        x.root.slow.append("a long cumulative sum")
    if x.shape[axis] < 2 or not x.size:
        return x
    if x.dtype.kind != "f" or op in ("max", "min"):
        return _cumulative_by_doubling(op, x, axis)
    order = [axis, *(other for other in range(len(x.shape)) if other != axis)]
    result = _cumulative_in_blocks(op, x.transposed(order))
    return result.transposed([order.index(each) for each in range(len(order))])


def _cumulative_by_doubling(op: str, x: View, axis: int) -> View:
    """A parallel prefix scan in log₂ n steps, for an `op` that is exactly associative."""
    length, reach = x.shape[axis], 1
    while reach < length:
        joined = apply(op, x.part(axis, 0, length - reach), x.part(axis, reach, length - reach))
        x, reach = concatenated([x.part(axis, 0, reach), joined], axis), 2 * reach
    return x


def _cumulative_in_blocks(op: str, x: View) -> View:
    """A cumulative sum or product of floats along axis 0, in an order that keeps it monotone.

    Each block is accumulated in order, and so are the blocks' totals. So a term of zero leaves a
    sum unchanged and a positive one never lowers it, as `jax.random.choice` assumes. Up to 256
    terms, this is XLA's order on a CPU. Beyond that a block has about √n terms, which keeps the
    rounding error small.
    """
    length, *rest = x.shape
    if length <= _CUMULATIVE_BLOCK:
        return _cumulative_in_order(op, x)[1]
    size = max(_CUMULATIVE_BLOCK, math.isqrt(length))
    count = -(-length // size)
    padding = x.like(identity_of(op, x.dtype).item()).broadcast((count * size - length, *rest))
    blocks = concatenated([x, padding], 0).reshaped((count, size, *rest))
    swap = [1, 0, *range(2, len(blocks.shape))]
    totals, within = _cumulative_in_order(op, blocks.transposed(swap))
    _, before = _cumulative_in_order(op, totals, exclusive=True)
    joined = apply(op, before, within).transposed(swap)
    return joined.reshaped((count * size, *rest)).part(0, 0, length)


def _cumulative_in_order(op: str, x: View, exclusive: bool = False) -> tuple[View, View]:
    """Loop over axis 0. Returns the total, and the running total after (or before) each row."""
    length, varies = x.shape[0], bool(x.lane_stride)
    start = x.like(identity_of(op, x.dtype).item()).broadcast(x.shape[1:])
    loop = OpenLoop(x.node.region, [start], [varies])
    (before,) = loop.carries
    after = apply(op, before, loop.row_of(x))
    rows = [(before if exclusive else after, varies)]
    (total,), (running,) = loop.close([after], constant(x.root, length, INDEX), rows, length)
    return total, running


def _dot_general(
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
    if not all(_is_promoted(x.dtype, dtype) for x in (left, right)):
        raise Declined(f"from {left.dtype} and {right.dtype} to {dtype}")
    left, right = left.astype(dtype), right.astype(dtype)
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
    last = names[right.size >= left.size][-1:]
    rows, columns = ([n for n in lengths if n[0] == side and lengths[n] >= 8] for side in (1, 2))
    in_lanes = left.lane_stride or right.lane_stride or left.root.on_gpu
    if rows and columns and last[0][0] == 3 and not in_lanes:
        last = columns[-1:]  # In A @ B.T, transposing B is cheaper than summing across vectors.
    order = sorted(lengths, key=lambda name: (name in last, name))
    shape = [lengths[name] for name in order]
    if math.prod(shape) > max(_LARGE_PRODUCT, left.size, right.size):
        left.root.slow.append("a product of large matrices")
    first, second = (
        x.broadcast(shape, map(order.index, n)) for x, n in zip(operands, names, strict=True)
    )
    op, terms = ("or", first & second) if dtype == BOOL else ("add", first * second)
    total = reduced(op, terms, [i for i, name in enumerate(order) if name[0] == 3])
    left_over = [name for name in order if name[0] != 3]
    return total.transposed([left_over.index(name) for name in sorted(left_over)])


def _is_promoted(dtype: np.dtype, to: np.dtype) -> bool:
    return np.can_cast(dtype, to) or (dtype.kind != "f" and to.kind == "f")


_OPS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}

RULES: dict[str, Callable[..., Any]] = {
    **{f"reduce_{name}": partial(_reduce, op) for name, op in _OPS.items()},
    **{f"reduce_{op}": partial(_reduce, op) for op in ("and", "or", "xor")},
    **{f"cum{name}": partial(_cumulative, op) for name, op in _OPS.items()},
    "argmax": partial(_arg_extreme, "max"),
    "argmin": partial(_arg_extreme, "min"),
    "dot_general": _dot_general,
}
