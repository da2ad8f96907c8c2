"""Divides each pass among a team's threads, and finishes the reductions that they share.

Neighbouring threads take neighbouring entries. The division depends only on a pass's shape, so a
thread gets the same entries in every pass of that shape, and can keep them in its registers.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cocojax.compiler.cuda.teams import MAX_IN_REGISTERS, Team
from cocojax.compiler.emit.division import Divided, Division, share_of
from cocojax.compiler.emit.function import Barrier, Looped, Planned
from cocojax.compiler.graph.nodes import SMALL, Node, Reduction, Shape
from cocojax.compiler.graph.passes import Pass, Repeat

# A thread with 16 or more entries of a pass loads up to 4 adjacent ones at a time.
_WORTH_VECTORS, _WIDTHS = 16, (4, 2, 1)
# A thread that streams an array has loads of 16 entries in flight. A team of several blocks
# has only one on each multiprocessor, so its threads need twice as many.
_ENTRIES_IN_FLIGHT = 16
# A thread sums over 256 terms in float64, since a sequential float32 sum would lose digits.
_LONGEST_NARROW_SUM = 256
# One thread combines up to 64 partial results. More than that take another stage.
_MAX_PARTIALS = 64


@dataclasses.dataclass
class Exchange(Barrier):
    """An all-reduce: combines the threads' partial results, and gives each thread the totals.

    Within one warp it uses only shuffles, which do not order other reads and writes.

    Attributes:
        pairs: Each partial result, with the node that receives its total.
        busy_members: The number of threads that have partial results.
    """

    pairs: list[tuple[Node, Node]]
    busy_members: int


def planned(steps: Sequence[Pass | Repeat], team: Team) -> list[Planned]:
    """The steps with their divisions and exchanges. `sharing.with_barriers` adds the barriers."""
    plan: list[Planned] = []
    for step in steps:
        if isinstance(step, Repeat):
            plan.append(Looped(step.loop, planned(step.steps, team)))
        else:
            plan += _with_finished_reductions(step, divided(step.space, team), team)
    return plan


def divided(space: Shape, team: Team, most: Mapping[int, int] | None = None) -> Division:
    """Divide an iteration space among a team. `most` limits the threads along some axes."""
    last, width = len(space) - 1, 1
    if team.size > 1 and math.prod(space) >= _WORTH_VECTORS * team.size and space[-1] > SMALL:
        width = next(each for each in _WIDTHS if space[-1] % each == 0)
    iterations, members, available = (
        [*space[:-1], *(n // width for n in space[-1:])],
        [1] * len(space),
        team.size,
    )
    for axis in sorted(range(len(space)), key=lambda axis: (space[axis] <= SMALL, -axis)):
        if space[axis] > SMALL or math.prod(iterations) * width > SMALL:
            members[axis] = min(iterations[axis], available, (most or {}).get(axis, available))
            iterations[axis], available = (
                -(-iterations[axis] // members[axis]),
                available // members[axis],
            )

    # The axis with the most iterations is innermost, so that work on the others is hoisted.
    order = tuple(sorted(range(len(space)), key=lambda axis: (iterations[axis], axis != last)))
    # A share that is too large for registers is unrolled only as far as hides its loads' latency.
    is_streamed = width * math.prod(iterations) > MAX_IN_REGISTERS
    from_each = {axis: math.prod(iterations[x] for x in order[i:]) for i, axis in enumerate(order)}
    looped = tuple(
        is_streamed and iterations[axis] > 1 and width * from_each[axis] > _ENTRIES_IN_FLIGHT
        for axis in range(len(space))
    )
    in_flight = _ENTRIES_IN_FLIGHT * min(team.blocks, 2)
    unroll = in_flight // max(width, 2) if is_streamed else 1
    return Division(order, width, tuple(members), looped, unroll)


def _with_finished_reductions(step: Pass, division: Division, team: Team) -> Iterator[Planned]:
    """The pass, writing partial results where needed, and then the steps that combine those."""
    partials = {x: _partial(x, division) for x in step.nodes if x.op == "reduce"}
    nodes = [partials.get(node, node) for node in step.nodes]
    yield Divided(Pass(step.space, nodes, step.stored), division)

    exchanged = [
        (partial, node) for node, partial in partials.items() if _is_exchanged(node, division)
    ]
    if exchanged:
        yield Exchange(exchanged, division.busy_members)
    for node, partial in partials.items():
        if partial is not node and not _is_exchanged(node, division):
            yield from _finish(node, partial, division, team)


def _is_exchanged(node: Node, division: Division) -> bool:
    """Whether an `Exchange` finishes a reduction.

    It does if the result has at most 64 entries, and every busy thread has a part of each.
    """
    sharing = math.prod(division.members[axis] for axis in node.detail.axes)
    return 1 < sharing == division.busy_members and node.size <= MAX_IN_REGISTERS


def _partial(node: Node, division: Division) -> Node:
    """The node in which threads accumulate a reduction: `node` itself, if that is already final."""
    op, space, axes = node.detail
    share = share_of(space, division.distribution)
    is_long = math.prod(share[axis] for axis in axes) > _LONGEST_NARROW_SUM
    dtype = (
        np.dtype(np.float64) if op == "add" and node.dtype.kind == "f" and is_long else node.dtype
    )
    if _is_exchanged(node, division):
        return Node("reduce", node.args, node.shape, dtype, node.region, node.detail)
    lengths = (division.members[axis] if axis in axes else n for axis, n in enumerate(space))
    shape = tuple(length for length in lengths if length > 1)
    if (shape, dtype) == (node.shape, node.dtype):
        return node
    return Node("reduce", node.args, shape, dtype, node.region, node.detail)


def _finish(node: Node, partial: Node, division: Division, team: Team) -> Iterator[Planned]:
    """The passes that narrow partial results to the node's dtype, and combine them."""
    op, space, axes = node.detail
    present = [a for a in range(len(space)) if a not in axes or division.members[a] > 1]
    parts = tuple(i for i, axis in enumerate(present) if axis in axes)
    shape, region, nodes = partial.shape, node.region, [partial]
    if partial.dtype != node.dtype:
        nodes.append(Node("convert", (partial.whole,), shape, node.dtype, region))
    if not parts:
        copy = Node("store", (nodes[-1].whole,), shape, node.dtype, region, home=node.whole)
        yield Divided(Pass(shape, [*nodes[1:], copy], [copy]), divided(shape, team))
        return
    reduction = Reduction(op, shape, parts)
    total = Node(
        "reduce", (nodes[-1].whole,), node.shape, node.dtype, region, reduction, node.whole
    )
    most = {a: math.isqrt(shape[a]) if shape[a] > _MAX_PARTIALS else 1 for a in parts}
    stage = Pass(shape, [*nodes[1:], total])
    yield from _with_finished_reductions(stage, divided(shape, team, most), team)
