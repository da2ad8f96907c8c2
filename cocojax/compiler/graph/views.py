"""A jaxpr's arrays as strided views of nodes, and the few operations that create nodes."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.nodes import (
    Access,
    Node,
    Reduction,
    Region,
    Shape,
    dense_strides,
    squeezed,
    strips,
    without_barrier,
)

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
_LARGEST_TABLE_BYTES = 2**20
# A repeated term does not change these reductions, so they can skip a broadcast axis.
_IDEMPOTENT = ("max", "min", "and", "or")
# A last axis of under 16 entries does not fill a vector, where one of 32 or more does so well.
_SHORT_AXIS, _LONG_AXIS = 16, 32


def _operator(op: str, dtype: np.dtype | None = None, reflected: bool = False) -> Any:
    def method(view: "View", other: "View | float") -> "View":
        operands = view, view.like(other)
        return apply(op, *(operands[::-1] if reflected else operands), dtype=dtype)

    return method


@dataclasses.dataclass(frozen=True, slots=True)
class View:
    """A strided view of a node, with the shape that the array has in one run.

    The operators are the processor's instructions. Rules handle the cases in which XLA differs,
    such as an integer division by zero.

    Attributes:
        lane_stride: The stride from one run to the next, or 0 if all runs have the same values.
    """

    node: Node
    offset: int
    shape: Shape
    strides: Shape
    lane_stride: int

    @classmethod
    def of(cls, node: Node, shape: Shape, varies: bool, row_major: bool = True) -> "View":
        """A view of the whole node. If it `varies` between runs, they are the node's last axis.

        Unless the node is `row_major`, its axes are in the order that `apply` would give them.
        """
        extents = (*shape, node.region.lanes if varies else 1)
        return cls.along(node, extents, _all_axes(node.region, extents, row_major))

    @classmethod
    def along(cls, node: Node, extents: Shape, axes: Sequence[int]) -> "View":
        """A view of a node that has only `axes` of the `extents`, the last of which is the runs."""
        own = dict(zip(axes, dense_strides(tuple(extents[axis] for axis in axes)), strict=True))
        *strides, lane_stride = (own.get(axis, 0) for axis in range(len(extents)))
        return cls(node, 0, extents[:-1], tuple(strides), lane_stride)

    @property
    def dtype(self) -> np.dtype:
        return self.node.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def root(self) -> Region:
        return self.node.region.root

    @property
    def number(self) -> Any:
        """The view's value if its node is a scalar constant, and otherwise None."""
        return (
            np.frombuffer(self.node.detail, self.dtype)[0] if self.node.op == "constant" else None
        )

    def like(self, value: "View | float") -> "View":
        """A number as a constant of this view's dtype. A view is returned unchanged."""
        return value if isinstance(value, View) else constant(self.root, value, self.dtype)

    def astype(self, dtype: DTypeLike) -> "View":
        if self.dtype == dtype:
            return self
        return self.differs(0) if dtype == BOOL else apply("convert", self, dtype=np.dtype(dtype))

    def bits_as(self, dtype: DTypeLike) -> "View":
        return self if self.dtype == dtype else apply("bitcast", self, dtype=np.dtype(dtype))

    def restrided(self, shape: Iterable[int], strides: Iterable[int], shift: int = 0) -> "View":
        """Another view of the same node, with `shift` added to the offset."""
        shape = tuple(map(int, shape))
        steps = tuple(int(t) if n != 1 else 0 for n, t in zip(shape, strides, strict=True))
        if 0 in shape:  # Nothing may be read through an empty view.
            return View(self.like(0).node, 0, shape, (0,) * len(shape), 0)
        return View(self.node, self.offset + int(shift), shape, steps, self.lane_stride)

    def broadcast(self, shape: Sequence[int], axes: Iterable[int] | None = None) -> "View":
        """Broadcast to `shape`, in which this view's axes become `axes`: by default the last."""
        axes = range(len(shape) - len(self.shape), len(shape)) if axes is None else axes
        strides = dict(zip(axes, self.strides, strict=True))
        return self.restrided(shape, (strides.get(axis, 0) for axis in range(len(shape))))

    def transposed(self, order: Sequence[int]) -> "View":
        return self.restrided((self.shape[i] for i in order), (self.strides[i] for i in order))

    def part(self, axis: int, start: int, length: int, step: int = 1) -> "View":
        """A slice of `length` entries along one axis."""
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = length, step * strides[axis]
        return self.restrided(shape, strides, start * self.strides[axis])

    def row(self, axis: int, index: int) -> "View":
        return self.part(axis, index, 1).reshaped(self.shape[:axis] + self.shape[axis + 1 :])

    def reversed(self, axis: int) -> "View":
        return self.part(axis, self.shape[axis] - 1, self.shape[axis], -1)

    def reshaped(self, shape: Sequence[int]) -> "View":
        shape = tuple(shape)
        if not any(self.strides):
            return self.restrided(shape, [0] * len(shape))
        if squeezed(shape) == squeezed(self.shape):
            rest = (t for t, n in zip(self.strides, self.shape, strict=True) if n != 1)
            return self.restrided(shape, [next(rest) if n != 1 else 0 for n in shape])
        varies = bool(self.lane_stride)
        access, space = self.read_in_full(varies)
        if access.is_aligned(space) and access.node.op != "constant":
            return View.of(self.node, shape, varies)
        return View.of(self.node.region.node("copy", (access,), space, self.dtype), shape, varies)

    def read_in_full(self, varies: bool, row_major: bool = True) -> tuple[Access, Shape]:
        """The read of every entry, broadcast ones too, and the iteration space of that read."""
        if self.lane_stride and not varies:
            raise Declined("a value that differs between runs where none was expected to")
        extents = (*self.shape, self.root.lanes if varies else 1)
        axes = _all_axes(self.root, extents, row_major)
        return self.access(axes), tuple(extents[axis] for axis in axes)

    def access(self, axes: Iterable[int]) -> Access:
        """The read along `axes`. Axis number `len(shape)` is the runs."""
        strides = (*self.strides, self.lane_stride)
        return Access(self.node, self.offset, tuple(strides[axis] for axis in axes))

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", reflected=True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("shr")
    __lt__, __gt__ = _operator("lt", BOOL), _operator("lt", BOOL, reflected=True)
    __le__, __ge__ = _operator("le", BOOL), _operator("le", BOOL, reflected=True)
    equals, differs = _operator("eq", BOOL), _operator("ne", BOOL)
    maximum, minimum = _operator("max"), _operator("min")

    def __neg__(self) -> "View":
        return apply("neg", self) if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> "View":
        return self ^ ~np.zeros((), self.dtype)

    def __abs__(self) -> "View":
        if self.dtype.kind == "f":
            return apply("fabs", self)
        return select(self < 0, -self, self)


def _vector_order(
    region: Region, extents: Shape, axes: list[int], operands: Sequence[View] = ()
) -> list[int]:
    """The order of `axes` in a new node, whose last axis is the one that is vectorised.

    That is the runs, which are the last of the `extents`, if the node has them. Otherwise it is the
    array's own last axis, unless an operand is contiguous along a longer one, or it is too short.
    """
    if len(axes) < 2 or axes[-1] == len(extents) - 1:
        return axes
    last, matrices = axes[-1], [x.strides for x in operands if sum(map(bool, x.strides)) > 1]
    strides = max(matrices, key=lambda each: sum(map(bool, each)), default=())
    if 1 in strides and extents[strides.index(1)] > extents[last]:
        last = strides.index(1)
    longest = max(axes, key=extents.__getitem__)
    is_short = extents[last] < _SHORT_AXIS and extents[longest] >= max(
        _LONG_AXIS, 4 * extents[last]
    )
    last = longest if is_short and not region.on_gpu else last
    return sorted(axes, key=lambda axis: axis == last)


def _all_axes(region: Region, extents: Shape, row_major: bool) -> list[int]:
    axes = [axis for axis, length in enumerate(extents) if length != 1]
    return axes if row_major else _vector_order(region, extents, axes)


def constant(root: Region, value: ArrayLike, dtype: DTypeLike) -> View:
    array = np.asarray(value, dtype)
    if not array.size:
        return constant(root, 0, dtype).broadcast(array.shape)
    if array.nbytes > _LARGEST_TABLE_BYTES:
        raise Declined(f"a constant of {array.size} numbers inside a jitted function")
    op = "constant" if array.size == 1 else "table"
    node = root.node(op, (), squeezed(array.shape), array.dtype, array.tobytes())
    return View.of(node, array.shape, varies=False)


def iota(root: Region, shape: Sequence[int], axis: int) -> View:
    """Each entry's index along that axis."""
    if shape[axis] <= 1:
        return constant(root, 0, INDEX).broadcast(shape)
    node = root.node("iota", (), (int(shape[axis]),), INDEX)
    return View.of(node, node.shape, varies=False).broadcast(shape, [axis])


def apply(op: str, *operands: View, dtype: np.dtype | None = None) -> View:
    """An elementwise operation, computed only along the axes on which some operand varies.

    Args:
        op: The name of an operation in `emit/instructions.py`.
        operands: The operands, which are broadcast together.
        dtype: The result's dtype, by default that of the last operand.
    """
    dtype = operands[-1].dtype if dtype is None else dtype
    if len(shapes := {each.shape for each in operands}) > 1:
        operands = tuple(each.broadcast(np.broadcast_shapes(*shapes)) for each in operands)
    first = operands[0]
    if not first.size:
        return constant(first.root, 0, dtype).broadcast(first.shape)
    extents = (*first.shape, first.root.lanes)
    strides = zip(*((*each.strides, each.lane_stride) for each in operands), strict=True)
    moving = [axis for axis, steps in enumerate(strides) if any(steps)]
    region = _innermost(operands)
    axes = _vector_order(region, extents, moving, operands)
    if len(axes) > 1 and op != "take" and not region.on_gpu:
        operands = tuple(_gathered_once(each, region, axes) for each in operands)
    return _elementwise(op, operands, region, axes, dtype)


def _elementwise(
    op: str, operands: Sequence[View], region: Region, axes: list[int], dtype: np.dtype
) -> View:
    extents, args = (*operands[0].shape, region.lanes), tuple(x.access(axes) for x in operands)
    node = region.node(op, args, tuple(extents[axis] for axis in axes), dtype)
    return View.along(node, extents, axes)


def _gathered_once(view: View, reader: Region, axes: list[int]) -> View:
    """A copy in the order `axes`, if a loop or a broadcast would gather each entry often."""
    strides, region = view.access(axes).strides, view.node.region
    own = [axis for axis, stride in zip(axes, strides, strict=True) if stride]
    if strides[-1] in (0, 1) or (own == axes and region is reader):
        return view
    return _elementwise("copy", [view], region, own, view.dtype)


def _innermost(views: Iterable[View]) -> Region:
    return max((view.node.region for view in views), key=lambda region: region.depth)


def common_region(*views: View) -> tuple[Region, bool]:
    """The outermost region in which all the views exist, and whether any differs between runs."""
    return _innermost(views), any(view.lane_stride for view in views)


def select(condition: View, if_true: View | float, if_false: View | float) -> View:
    """Like `jnp.where`. At least one of `if_true` and `if_false` must be a view."""
    model: Any = if_true if isinstance(if_true, View) else if_false
    return apply("select", condition, model.like(if_true), model.like(if_false))


def behind_barrier(view: View) -> View:
    """The view behind `lax.optimization_barrier`: rewrites cannot see how it was computed.

    Only floats are rounded, so other dtypes need no barrier.
    """
    node = view.node
    if view.dtype.kind != "f" or node.op in ("constant", "barrier"):
        return view
    barrier = node.region.node("barrier", (node.whole,), node.shape, node.dtype)
    return dataclasses.replace(view, node=barrier)


def shifted(view: View, steps: Iterable[tuple[View, int]]) -> View:
    """The view, read at a run-time offset: the sum of index × stride over `steps`.

    This is the only read at a computed address. The caller must keep it within the node.
    """
    view.node.check_size()
    offset = _offset(steps)
    return view if offset is None else apply("take", view, offset, dtype=view.dtype)


def overwritten(view: View, update: View, starts: Mapping[int, View]) -> View:
    """A copy of the view, with `update` written from `starts`: by default 0 along each axis.

    This is the only write at a computed address, and only a CPU has it. The caller must keep it
    within the view. `reuse.py` spares the copy if nothing reads the old entries afterwards.
    """
    region, varies = common_region(view, update, *starts.values())
    copy = store(view, region, varies, row_major=False)
    node = Node("filled", (), copy.shape, view.dtype, region)
    whole = View.of(node, view.shape, varies, row_major=False)
    offset = _offset((start, whole.strides[axis]) for axis, start in starts.items())
    offset = constant(view.root, 0, INDEX) if offset is None else offset
    # The update may be a view of the very entries that it replaces, so it is copied first.
    parts = whole.restrided(update.shape, whole.strides), apply("copy", update), offset
    (home, space), (value, _), (shift, _) = (
        part.broadcast(update.shape).read_in_full(varies, row_major=False) for part in parts
    )
    put = Node("put", (value, shift, Access(copy)), space, view.dtype, region, home=home)
    copy.home, node.args = node.whole, (Access(put),)
    return whole


def _offset(steps: Iterable[tuple[View, int]]) -> View | None:
    terms = [index * stride if stride != 1 else index for index, stride in steps if stride]
    return sum(terms[1:], terms[0]) if terms else None


def pinned(view: View, region: Region) -> View:
    """The view's own memory as a node of an inner region, so that no use of it is hoisted."""
    if view.node.op == "constant":
        return view
    whole = without_barrier(view.node.whole)
    node = Node("filled", (whole,), whole.node.shape, view.dtype, region, home=whole)
    return dataclasses.replace(view, node=node)


def identity_of(op: str, dtype: np.dtype) -> np.ndarray:
    """The identity element of `op`, from which a reduction starts."""
    if op in ("max", "min") and dtype != BOOL:
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return np.array(ends[op == "min"], dtype)
    return ~np.zeros((), dtype) if op in ("and", "min") else np.array(op == "mul", dtype)


def reduced(op: str, view: View, axes: Iterable[int]) -> View:
    """Reduce by `op` along `axes`. Axis number `len(view.shape)` is the runs."""
    axes, rank = set(axes), len(view.shape)
    kept = [axis for axis in range(rank) if axis not in axes]
    shape = [view.shape[axis] for axis in kept]
    if not view.size:
        return view.like(identity_of(op, view.dtype).item()).broadcast(shape)
    extents, strides = (*view.shape, view.root.lanes), (*view.strides, view.lane_stride)
    repeats = () if op in _IDEMPOTENT else axes
    used = [a for a, n in enumerate(extents) if strides[a] or (a in repeats and n != 1)]
    used = _vector_order(view.root, extents, used, [view])
    space = tuple(extents[axis] for axis in used)
    if not (over := tuple(i for i, axis in enumerate(used) if axis in axes)):
        return view.restrided(shape, (strides[axis] for axis in kept))
    node = _reduction(view.access(used), Reduction(op, space, over))
    left = dict(zip((a for a in used if a not in axes), dense_strides(node.shape), strict=True))
    return View(node, 0, tuple(shape), tuple(left.get(a, 0) for a in kept), left.get(rank, 0))


def _reduction(operand: Access, reduction: Reduction) -> Node:
    op, space, axes = reduction
    shape = tuple(length for axis, length in enumerate(space) if axis not in axes)
    region, dtype = operand.node.region, operand.node.dtype
    if region.on_gpu or (cut := strips(space)) is None or cut.axis not in axes:
        return region.node("reduce", (operand,), shape, dtype, reduction)
    by_strip = region.node("reduce", (operand,), (cut.number, *shape), dtype, reduction)
    return _reduction(by_strip.whole, Reduction(op, by_strip.shape, (0,)))


def store(
    view: View, region: Region, varies: bool, home: Access | None = None, row_major: bool = True
) -> Node:
    """A node that copies all the view's entries to memory, each time that the region runs."""
    access, space = view.read_in_full(varies, row_major)
    return Node("store", (access,), space, view.dtype, region, home=home)


def concatenated(parts: Sequence[View], axis: int) -> View:
    first, length = parts[0], sum(part.shape[axis] for part in parts)
    shape = (*first.shape[:axis], length, *first.shape[axis + 1 :])
    parts = [part for part in parts if part.size]
    if len(parts) < 2:
        return parts[0] if parts else first.like(0).broadcast(shape)
    region, varies = common_region(*parts)
    pieces = [store(part, region, varies, row_major=False) for part in parts]
    space = first.like(0).broadcast(shape).read_in_full(varies, row_major=False)[1]
    node = Node("filled", tuple(map(Access, pieces)), space, first.dtype, region)
    whole, start = View.of(node, shape, varies, row_major=False), 0
    for piece, part in zip(pieces, parts, strict=True):
        place = whole.part(axis, start, part.shape[axis])
        piece.home = place.read_in_full(varies, row_major=False)[0]
        start += part.shape[axis]
    return whole


def stacked(parts: Sequence[View], axis: int) -> View:
    shape = (*parts[0].shape[:axis], 1, *parts[0].shape[axis:])
    return concatenated([part.reshaped(shape) for part in parts], axis)
