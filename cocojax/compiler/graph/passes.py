"""Schedules the graph as few passes over memory, and chooses which nodes are stored.

A pass is one loop nest. All the reductions and stores of one shape whose operands are ready share a
pass, the smallest shape first. An elementwise node is recomputed in each pass that reads it, unless
storing it is cheaper.
"""

import collections
import dataclasses
import math
from collections.abc import Iterator, Sequence

from cocojax.compiler.graph.costs import cost_of
from cocojax.compiler.graph.nodes import (
    LEAVES,
    NOT_ELEMENTWISE,
    Access,
    Loop,
    Node,
    Region,
    Shape,
    is_indexed,
    is_inline,
    operands_of,
    owner,
    topological_order,
)
from cocojax.compiler.graph.reuse import reuse_memory

# Storing and reloading a value costs 2 instructions in an array that fits the L1 cache (8192
# entries), and otherwise 12. A GPU has far more arithmetic for each byte that it moves, so 128.
_STORE_NEAR, _STORE_FAR, _STORE_FAR_ON_GPU, _NEAR_ENTRIES = 2, 12, 128, 2**13


@dataclasses.dataclass
class Pass:
    """One loop nest over an iteration space.

    Attributes:
        nodes: The nodes that the pass computes, each after its operands.
        stored: The nodes that it writes to memory, other than reductions, which are always written.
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
    """A loop, and the scheduled steps of its body."""

    loop: Loop
    steps: list["Pass | Repeat"]


def scheduled(root: Region, results: Sequence[Node]) -> list[Pass | Repeat]:
    """The kernel's steps. This sets the `home` of some nodes, so call it only once."""
    return _Scheduler(topological_order(results)).steps(root, ())


def passes_in(steps: Sequence[Pass | Repeat]) -> Iterator[Pass]:
    """The passes among the steps, including those inside loops."""
    for step in steps:
        yield from [step] if isinstance(step, Pass) else passes_in(step.steps)


def _pruned(step: Pass | Repeat) -> Pass | Repeat | None:
    """The step without the stores that copy an array onto itself, or None if no work is left."""
    if isinstance(step, Repeat):
        return step
    nodes, stored = ([x for x in each if not _is_in_place(x)] for each in (step.nodes, step.stored))
    return Pass(step.space, nodes, stored) if nodes and 0 not in step.space else None


def _is_in_place(node: Node) -> bool:
    if node.op != "store" or node.home != (node.home and node.home.node.whole):
        return False
    return _copies(node, owner(node))


def _copies(store: Node, memory: Node) -> bool:
    """Whether a store's operand is all that is in the `memory` which that node owns."""
    return store.args[0].is_aligned(store.shape) and owner(store.args[0].node) is memory


class _Scheduler:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self._members: dict[Region, list[Node]] = collections.defaultdict(list)
        self._inline: dict[Node, list[Node]] = {}
        self._in_memory: dict[Node, set[Node]] = {}
        for node in nodes:
            self._members[node.region].append(node)
            self._inline[node] = [a.node for a in node.args if is_inline(node, a)]
            read = {a.node for a in node.args if not is_inline(node, a)}
            if node.op == "loop":  # A loop reads all that its body reads from outside.
                body = node.detail.body
                read = {x for each in self._members[body] for x in self._in_memory[each]}
                read = {x for x in (*read, *operands_of(node)) if x.region is not body}
            self._in_memory[node] = read

    def steps(self, region: Region, updates: Sequence[tuple[Node, Node]]) -> list[Pass | Repeat]:
        members = [node for node in self._members[region] if node.op not in LEAVES]
        reuse_memory(members, self._in_memory, dict(updates))
        read = {x for node in members for x in self._in_memory[node]}
        tasks = [node for node in members if node.op in NOT_ELEMENTWISE or node in read]
        groups = self._grouped(members, tasks, read)
        pass_of = {node: index for index, group in enumerate(groups) for node in group}
        computed = self._computed(members, pass_of)

        steps: list[Pass | Repeat] = [
            Repeat(first.detail, self.steps(first.detail.body, first.detail.updates))
            if first.op == "loop"
            else Pass(first.space)
            for first, *_ in groups
        ]
        for node in members:
            for index in computed.get(node, ()):
                if isinstance(step := steps[index], Pass):
                    step.nodes.append(node)
                    step.stored += [node] * (node in pass_of and node.op != "reduce")
        return [x for x in map(_pruned, steps + self._carried_over(updates, computed)) if x]

    def _grouped(self, members: list[Node], tasks: list[Node], read: set[Node]) -> list[list[Node]]:
        """The tasks as ordered groups: each loop alone, and the tasks of each pass together."""
        # A set of tasks is a bit mask. `needs` has the tasks that must come before each node.
        bits, needs = {node: 1 << i for i, node in enumerate(tasks)}, {}
        for node in members:
            needs[node] = 0
            for operand in self._inline[node]:
                needs[node] |= needs[operand]
            for operand in self._in_memory[node]:
                needs[node] |= bits.get(operand, 0)
            if node.op == "filled":  # No work of its own: it is ready when its parts are.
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

    def _computed(self, members: list[Node], pass_of: dict[Node, int]) -> dict[Node, set[int]]:
        """The indices of the passes that compute each node.

        A node that is worth storing is computed once, and added to `pass_of`.
        """
        costs: dict[Node, int] = {}
        for node in members:
            operands = (costs[x] for x in set(self._inline[node]) if x not in pass_of)
            costs[node] = min(cost_of(node.op) + sum(operands), _STORE_FAR_ON_GPU + 1)
        wanted: dict[Node, set[int]] = collections.defaultdict(set)
        for node in reversed(members):
            far = _STORE_FAR_ON_GPU if node.region.on_gpu else _STORE_FAR
            storing = _STORE_NEAR if node.size <= _NEAR_ENTRIES else far
            if node in pass_of or (len(wanted[node]) > 1 and costs[node] > storing):
                wanted[node] = {pass_of.setdefault(node, min(wanted[node], default=0))}
            for operand in self._inline[node]:
                wanted[operand] |= wanted[node]
        return wanted

    def _carried_over(
        self, updates: Sequence[tuple[Node, Node]], computed: dict[Node, set[int]]
    ) -> list[Pass | Repeat]:
        """Set the `home` of each carry's next value, and return the passes that copy some back.

        A value overwrites its carry directly only if no later step reads that carry, and its own
        pass reads each entry at the same index at which it writes it.
        """
        free_from: dict[Node, int] = collections.defaultdict(int)
        for node, indices in computed.items():
            for operand in self._in_memory[node] if indices else ():
                reads = [access for access in node.args if access.node is operand]
                in_step = reads and all(
                    access.is_aligned(node.space) and not is_indexed(node, access)
                    for access in reads
                )
                memory = owner(operand)
                free_from[memory] = max(free_from[memory], max(indices) + (not in_step))
        copies: dict[Shape, Pass] = {}
        for carry, new in updates:
            if min(computed[new]) >= free_from[owner(carry)] or _copies(new, owner(carry)):
                new.home = carry.whole
            else:
                copy = Node(
                    "store", (new.whole,), new.shape, new.dtype, new.region, home=carry.whole
                )
                step = copies.setdefault(new.shape, Pass(new.shape))
                step.nodes.append(copy)
                step.stored.append(copy)
        return list(copies.values())
