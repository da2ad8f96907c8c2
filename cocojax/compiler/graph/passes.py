"""Ordering the graph into as few passes over memory as will do, and choosing what is stored.

All the reductions and stores that are ready over one shape share a pass, the smallest shape first.
An elementwise node is computed within each pass that reads it, unless it is worth storing.
"""

import collections
import dataclasses
import math
from collections.abc import Iterator, Sequence

from cocojax.compiler.graph.costs import cost_of
from cocojax.compiler.graph.nodes import (
    GIVEN,
    NOT_ELEMENTWISE,
    Access,
    Loop,
    Node,
    Region,
    Shape,
    is_indexed,
    is_inline,
    needed,
    operands_of,
    owner,
)

# Storing a value and reading it again costs so many instructions: in the first cache, and beyond.
# A GPU has far more arithmetic for each byte of memory that it can move.
_STORE_NEAR, _STORE_FAR, _STORE_FAR_ON_GPU, _NEAR_ENTRIES = 2, 12, 128, 2**13


@dataclasses.dataclass
class Pass:
    """One nest of loops over a space.

    Attributes:
        nodes: All that it computes, each after its operands.
        stored: Those of them that go to memory, other than reductions, which always do.
    """

    space: Shape
    nodes: list[Node] = dataclasses.field(default_factory=list)
    stored: list[Node] = dataclasses.field(default_factory=list)

    def reads(self) -> Iterator[tuple[Access, bool]]:
        """Each read from memory, and whether its address is shifted by a computed index."""
        computed = set(self.nodes)
        for node in self.nodes:
            for access in node.args:
                if access.node not in computed:
                    yield access, is_indexed(node, access)


@dataclasses.dataclass
class Repeat:
    """A loop, and the steps of its body."""

    loop: Loop
    steps: list["Pass | Repeat"]


def scheduled(root: Region, results: Sequence[Node]) -> list[Pass | Repeat]:
    """The kernel's steps. This gives the carries' next values their homes, so call it once."""
    return _Scheduler(needed(results)).steps(root, ())


def passes_in(steps: Sequence[Pass | Repeat]) -> Iterator[Pass]:
    """At any depth."""
    for step in steps:
        yield from [step] if isinstance(step, Pass) else passes_in(step.steps)


def _pruned(step: Pass | Repeat) -> Pass | Repeat | None:
    """Without the stores that put an array where it already is. None if no work is left."""
    if isinstance(step, Repeat):
        return step
    nodes, stored = ([x for x in each if not _is_in_place(x)] for each in (step.nodes, step.stored))
    return Pass(step.space, nodes, stored) if nodes and 0 not in step.space else None


def _is_in_place(node: Node) -> bool:
    if node.op != "store" or node.home != (node.home and node.home.node.whole):
        return False
    return node.args[0].is_aligned(node.shape) and owner(node.args[0].node) is owner(node)


class _Scheduler:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._members: dict[Region, list[Node]] = collections.defaultdict(list)
        self._inline: dict[Node, list[Node]] = {}
        self._in_memory: dict[Node, set[Node]] = {}
        for node in nodes:
            self._members[node.region].append(node)
            self._inline[node] = [a.node for a in node.args if is_inline(node, a)]
            read = {a.node for a in node.args if not is_inline(node, a)}
            if node.op == "loop":  # It reads all that its body does from outside.
                body = node.detail.body
                read = {x for each in self._members[body] for x in self._in_memory[each]}
                read = {x for x in (*read, *operands_of(node)) if x.region is not body}
            self._in_memory[node] = read

    def steps(self, region: Region, nexts: Sequence[tuple[Node, Node]]) -> list[Pass | Repeat]:
        members = [node for node in self._members[region] if node.op not in GIVEN]
        read = {x for node in members for x in self._in_memory[node]}
        tasks = [node for node in members if node.op in NOT_ELEMENTWISE or node in read]
        groups = self._grouped(members, tasks, read)
        places = {node: place for place, group in enumerate(groups) for node in group}
        computed = self._computed(members, places)

        steps: list[Pass | Repeat] = [
            Repeat(first.detail, self.steps(first.detail.body, first.detail.nexts))
            if first.op == "loop"
            else Pass(first.space)
            for first, *_ in groups
        ]
        for node in members:
            for place in computed.get(node, ()):
                if isinstance(step := steps[place], Pass):
                    step.nodes.append(node)
                    step.stored += [node] * (node in places and node.op != "reduce")
        return [x for x in map(_pruned, steps + self._carried_over(nexts, computed)) if x]

    def _grouped(self, members: list[Node], tasks: list[Node], read: set[Node]) -> list[list[Node]]:
        """The tasks in order: a loop by itself, and others with those that share their pass."""
        # Sets of tasks are the bits of an integer. `needs` has those that must come before a node.
        bits, needs = {node: 1 << i for i, node in enumerate(tasks)}, {}
        for node in members:
            needs[node] = 0
            for operand in self._inline[node]:
                needs[node] |= needs[operand]
            for operand in self._in_memory[node]:
                needs[node] |= bits.get(operand, 0)
            if node.op == "filled":  # It is no work in itself, and is done when its parts are.
                bits[node] = needs[node]
        # A store that nothing reads goes last, when what it replaces is no longer needed.
        final = [node for node in tasks if node.op == "store" and node not in read]
        waiting = [x for x in tasks if x.op != "filled" and (x.op != "store" or x in read)]
        groups: list[list[Node]] = []
        done, last = 0, {}
        while waiting:
            ready = [node for node in waiting if not needs[node] & ~done]
            first = min(ready, key=lambda node: (node.op == "loop", math.prod(node.space)))
            group = [x for x in ready if x.op != "loop" and x.space == first.space]
            groups.append(group := [first] if first.op == "loop" else group)
            if first.op != "loop":
                last[first.space] = group, done
            for node in group:
                done |= bits[node]
            waiting = [node for node in waiting if not bits[node] & done]
        late: dict[Shape, list[Node]] = collections.defaultdict(list)
        for node in final:
            if node.space not in last or needs[node] & ~last[node.space][1]:
                late[node.space] = []
        for node in final:
            (late[node.space] if node.space in late else last[node.space][0]).append(node)
        return groups + [late[space] for space in sorted(late, key=math.prod, reverse=True)]

    def _computed(self, members: list[Node], places: dict[Node, int]) -> dict[Node, set[int]]:
        """The passes that compute each node. One that is worth storing is added to `places`."""
        costs: dict[Node, int] = {}
        for node in members:
            operands = (costs[x] for x in set(self._inline[node]) if x not in places)
            costs[node] = min(cost_of(node.op) + sum(operands), _STORE_FAR_ON_GPU + 1)
        wanted: dict[Node, set[int]] = collections.defaultdict(set)
        for node in reversed(members):
            far = _STORE_FAR_ON_GPU if node.region.on_gpu else _STORE_FAR
            storing = _STORE_NEAR if node.size <= _NEAR_ENTRIES else far
            if node in places or (len(wanted[node]) > 1 and costs[node] > storing):
                wanted[node] = {places.setdefault(node, min(wanted[node], default=0))}
            for operand in self._inline[node]:
                wanted[operand] |= wanted[node]
        return wanted

    def _carried_over(
        self, nexts: Sequence[tuple[Node, Node]], computed: dict[Node, set[int]]
    ) -> list[Pass | Repeat]:
        """Give each next value its home, and return the passes that copy some of them over.

        A value overwrites its carry at once only if no later step reads that carry, and its own
        pass reads each entry at the very index at which it writes it.
        """
        free_from: dict[Node, int] = collections.defaultdict(int)
        for node, places in computed.items():
            for operand in self._in_memory[node] if places else ():
                reads = [access for access in node.args if access.node is operand]
                in_step = reads and all(
                    access.is_aligned(node.space) and not is_indexed(node, access)
                    for access in reads
                )
                free_from[operand] = max(free_from[operand], max(places) + (not in_step))
        copies: dict[Shape, Pass] = {}
        for carry, new in nexts:
            if min(computed[new]) >= free_from[carry]:
                new.home = carry.whole
            else:
                copy = Node(
                    "store", (new.whole,), new.shape, new.dtype, new.region, home=carry.whole
                )
                step = copies.setdefault(new.shape, Pass(new.shape))
                step.nodes.append(copy)
                step.stored.append(copy)
        return list(copies.values())
