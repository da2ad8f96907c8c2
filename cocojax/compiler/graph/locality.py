"""Rewrites that compute a cheap operand again, where it would be slow to read from memory.

On a GPU, an array that one thread writes and another reads must go through memory, with a thread
barrier in between. On a CPU, a transposed array must be gathered. These rewrites run after those of
`rewrites.py`, so a recomputed node has the same bits as the original.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from cocojax.compiler.graph.costs import CALL, cost_of
from cocojax.compiler.graph.nodes import (
    NOT_ELEMENTWISE,
    SMALL,
    Access,
    Node,
    Reduction,
    Region,
    Shape,
    dense_strides,
    is_indexed,
    topological_order,
    without_barrier,
)

# A pass of under 1024 entries stays within a warp, where a thread barrier costs little.
_LARGE_PASS = 1024
_FEW_TERMS = 8


def keep_local(results: Sequence[Node]) -> None:
    """Have a GPU's threads read what they computed themselves, and remove optimization barriers."""
    recomputer = _Recomputer()
    for node in topological_order(results):
        if node.op == "reduce":
            _merge_sums(node)
        # The remaining rewrites keep the bits of every operand.
        node.args = tuple(map(without_barrier, node.args))
        if node.op == "reduce":
            _unroll_short_reduction(node, recomputer)
        if math.prod(node.space) >= _LARGE_PASS and node.op != "filled":
            node.args = recomputer.operands(node, node.args, node.space)
        recomputer.add(node)
    for node in topological_order(results):
        node.check_size()


def avoid_gathers(results: Sequence[Node]) -> None:
    """On a CPU, compute a cheap operand again if it would otherwise be read across its rows.

    The gradient of a layer's weights is such an operand: an outer product, and then its transpose.
    """

    def is_gathered(access: Access) -> bool:
        return bool(access.strides) and access.strides[-1] not in (0, 1)

    recomputer = _Recomputer()
    for node in topological_order(results):
        if any(map(is_gathered, node.args)):
            pairs = zip(node.args, recomputer.operands(node, node.args, node.space), strict=True)
            node.args = tuple(
                new if is_gathered(old) and not any(map(is_gathered, new.node.args)) else old
                for old, new in pairs
            )
        recomputer.add(node)


def _merge_sums(node: Node) -> None:
    """Σ_i v_i·Σ_j m_ij becomes Σ_ij v_i·m_ij, which needs no marginal.

    An infinite v_i would turn an m_ij of zero into NaN. So a factor v is moved inside only if the
    m_ij are Hedge's weights, where an infinite cost makes the run fail either way.

    The rounding changes, so an optimization barrier on the inner sum prevents this rewrite. Hedge's
    weights are again the exception: their barrier only stops XLA from summing them twice.
    """
    if node.detail.op != "add" or node.shape:
        return
    for side, operand in enumerate(node.args):
        access = without_barrier(operand)
        inner, factors = access.node, (*node.args[:side], *node.args[side + 1 :])
        if inner.op != "reduce" or inner.region is not node.region:
            continue
        op, space, axes = inner.detail
        are_weights = [term.node.op for term in inner.args] == ["exp2_approximate"]
        is_allowed = are_weights or not (factors or operand.node.op == "barrier")
        is_large = math.prod(space) >= _LARGE_PASS
        if op == "add" and access.is_aligned(node.space) and is_allowed and is_large:
            kept = [axis for axis in range(len(space)) if axis not in axes]
            node.args = (*(_along(factor, kept, len(space)) for factor in factors), *inner.args)
            node.detail = Reduction("add", space, tuple(range(len(space))))
            return


def _along(access: Access, axes: Sequence[int], rank: int) -> Access:
    """Broadcast a read to a space of rank `rank`, in which the read's own axes are `axes`."""
    strides = dict(zip(axes, access.strides, strict=True))
    return access._replace(strides=tuple(strides.get(axis, 0) for axis in range(rank)))


def _unroll_short_reduction(node: Node, recomputer: "_Recomputer") -> None:
    """Make a reduction of up to 8 large arrays elementwise, such as the worst of 3 constraints."""
    op, space, axes = node.detail
    lengths = [space[axis] for axis in axes]
    if node.size < _LARGE_PASS or math.prod(lengths) > _FEW_TERMS:
        return
    if not all(x.node.op in NOT_ELEMENTWISE or recomputer.is_cheap(x.node) for x in node.args):
        return

    def sliced(access: Access, index: Sequence[int]) -> Access:
        offset = sum(i * access.strides[axis] for i, axis in zip(index, axes, strict=True))
        strides = tuple(stride for axis, stride in enumerate(access.strides) if axis not in axes)
        return Access(access.node, access.offset + offset, strides)

    def computed(op: str, *args: Access, detail: object = None) -> Access:
        return node.region.node(op, args, node.shape, node.dtype, detail).whole

    total = None
    for index in np.ndindex(*lengths):
        factors = recomputer.operands(node, [sliced(x, index) for x in node.args], node.shape)
        if len(factors) == 1:
            total = computed(op, total, *factors) if total else factors[0]
        elif total:
            total = computed("fma", *factors, total, detail=(False, False))
        else:
            total = computed("mul", *factors)
    node.op, node.args, node.detail = "copy", (total,) if total else (), None


class _Recomputer:
    """Recomputes a cheap operand at its reader's indices, if the reader broadcasts or slices it."""

    def __init__(self) -> None:
        self._costs: dict[Node, int] = {}
        self._read = functools.cache(self._recomputed)

    def add(self, node: Node) -> None:
        """Record a node's cost, once its operands are final.

        An operand that is smaller and costly will be stored, so its cost is left out.
        """
        if node in self._costs or node.op in NOT_ELEMENTWISE | {"iota"} or node.size <= SMALL:
            return
        operands = {x.node for x in node.args if x.node.region is node.region}
        for operand in operands:
            self.add(operand)
        repeated = (x for x in operands if x.size >= node.size or self.is_cheap(x))
        cost = cost_of(node.op) + sum(self._costs.get(x, 0) for x in repeated)
        self._costs[node] = min(cost, CALL)

    def is_cheap(self, node: Node) -> bool:
        return self._costs.get(node, CALL) < CALL

    def operands(self, reader: Node, args: Sequence[Access], space: Shape) -> tuple[Access, ...]:
        """Reads with the same values as `args` over `space`, recomputed where that is cheap."""
        return tuple(
            x if is_indexed(reader, x) else self._read(x, space, reader.region) for x in args
        )

    def _recomputed(self, access: Access, space: Shape, region: Region) -> Access:
        node = access.node
        if node.region is not region or not self.is_cheap(node) or access.is_aligned(space):
            return access
        starts = [int(start) for start in np.unravel_index(access.offset, node.shape)]
        walked = {stride: axis for axis, stride in enumerate(dense_strides(node.shape))}
        axes = [walked.get(stride) for stride in access.strides if stride]
        lengths = [n for n, stride in zip(space, access.strides, strict=True) if stride]
        is_window = len(set(axes)) == len(axes) and all(
            axis is not None and starts[axis] + n <= node.shape[axis]
            for axis, n in zip(axes, lengths, strict=True)
        )
        if not (axes and is_window):
            return access

        def composed(operand: Access) -> Access:
            offset = sum(map(math.prod, zip(starts, operand.strides, strict=True)))
            strides = (operand.strides[walked[s]] if s else 0 for s in access.strides)
            return Access(operand.node, operand.offset + offset, tuple(strides))

        args = self.operands(node, list(map(composed, node.args)), space)
        return region.node(node.op, args, space, node.dtype, node.detail).whole
