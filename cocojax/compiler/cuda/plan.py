"""Dividing each pass among a team's threads, and finishing the reductions that they share.

Neighbouring threads take neighbouring entries. The division depends only on a pass's shape, so a
thread meets the same entries in every pass, and can keep them in its registers.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cocojax.compiler.cuda.teams import MOST_IN_REGISTERS, Team
from cocojax.compiler.emit.division import Divided, Division, share_of
from cocojax.compiler.emit.function import Barrier, Looped, Planned
from cocojax.compiler.graph.nodes import SMALL, Node, Reduction, Shape
from cocojax.compiler.graph.passes import Pass, Repeat

# A thread with so many entries of a pass loads up to four neighbours, 16 bytes, at a time.
_WORTH_VECTORS, _WIDTHS = 16, (4, 2, 1)
# A thread that streams an array has loads of so many entries in flight. A team of several blocks
# has only one on each multiprocessor, so its threads need twice as many.
_ENTRIES_IN_FLIGHT = 16
# A longer sum in float32, a term at a time, would lose digits.
_LONGEST_NARROW_SUM = 256
# So many partial results are combined by one thread. More take another stage.
_MOST_PARTIALS = 64


@dataclasses.dataclass
class Exchange(Barrier):
    """Combines the members' partial results, so that each member has the whole ones.

    Within one warp it uses only shuffles, which do not order other reads and writes.

    Attributes:
        pairs: Each partial result, with the node that gets the whole one.
        busy_members: How many members have partial results.
    """

    pairs: list[tuple[Node, Node]]
    busy_members: int


def planned(steps: Sequence[Pass | Repeat], team: Team) -> list[Planned]:
    """The plan has its exchanges, but not yet its barriers."""
    plan: list[Planned] = []
    for step in steps:
        if isinstance(step, Repeat):
            plan.append(Looped(step.loop, planned(step.steps, team)))
        else:
            plan += _with_finished_reductions(step, divided(step.space, team), team)
    return plan


def divided(space: Shape, team: Team, most: Mapping[int, int] | None = None) -> Division:
    """`most` limits the number of members along some axes."""
    last, width = len(space) - 1, 1
    if team.size > 1 and math.prod(space) >= _WORTH_VECTORS * team.size and space[-1] > SMALL:
        width = next(each for each in _WIDTHS if space[-1] % each == 0)
    turns, members, room = (
        [*space[:-1], *(n // width for n in space[-1:])],
        [1] * len(space),
        team.size,
    )
    for axis in sorted(range(len(space)), key=lambda axis: (space[axis] <= SMALL, -axis)):
        if space[axis] > SMALL or math.prod(turns) * width > SMALL:
            members[axis] = min(turns[axis], room, (most or {}).get(axis, room))
            turns[axis], room = -(-turns[axis] // members[axis]), room // members[axis]

    # The axis with the most turns is innermost, so that what the others fix is computed once.
    order = tuple(sorted(range(len(space)), key=lambda axis: (turns[axis], axis != last)))
    # A share that is too large for registers is unrolled only as far as hides its loads' latency.
    is_streamed = width * math.prod(turns) > MOST_IN_REGISTERS
    from_each = {axis: math.prod(turns[x] for x in order[i:]) for i, axis in enumerate(order)}
    looped = tuple(
        is_streamed and turns[axis] > 1 and width * from_each[axis] > _ENTRIES_IN_FLIGHT
        for axis in range(len(space))
    )
    in_flight = _ENTRIES_IN_FLIGHT * min(team.blocks, 2)
    together = in_flight // max(width, 2) if is_streamed else 1
    return Division(order, width, tuple(members), looped, together)


def _with_finished_reductions(step: Pass, division: Division, team: Team) -> Iterator[Planned]:
    """The pass, with partial results for the reductions that need them, and what ends those."""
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
    """Whether every busy member has a part of every entry, and the entries are few."""
    sharing = math.prod(division.members[axis] for axis in node.detail.axes)
    return 1 < sharing == division.busy_members and node.size <= MOST_IN_REGISTERS


def _partial(node: Node, division: Division) -> Node:
    """Where members accumulate a reduction. That is the node itself, if nothing is left to do."""
    op, space, axes = node.detail
    share = share_of(space, division.dealing)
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
    """The passes that narrow the partial results, and combine those of different members."""
    op, space, axes = node.detail
    present = [a for a in range(len(space)) if a not in axes or division.members[a] > 1]
    parts = tuple(place for place, axis in enumerate(present) if axis in axes)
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
    most = {a: math.isqrt(shape[a]) if shape[a] > _MOST_PARTIALS else 1 for a in parts}
    stage = Pass(shape, [*nodes[1:], total])
    yield from _with_finished_reductions(stage, divided(shape, team, most), team)
