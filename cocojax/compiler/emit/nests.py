"""Emits one pass as a loop nest, following its `Division`. The last axis is vectorised."""

import collections
import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Protocol

from cocojax.compiler.emit.division import Divided
from cocojax.compiler.emit.instructions import across_lanes, combined, computed, widened
from cocojax.compiler.emit.memory import Index, Memory
from cocojax.compiler.emit.writer import (
    Register,
    Variable,
    Writer,
    constant_vector,
    element_of,
    index,
    literal,
)
from cocojax.compiler.graph.nodes import Access, Node, dense_strides, owner
from cocojax.compiler.graph.views import identity_of

# An index along every axis.
At = tuple[Index, ...]


class Members(Protocol):
    """A thread's index in its team (the threads that play one run), and the team's size."""

    member: Register
    size: Register


class Nest:
    """Emits the loop nest of one pass.

    A reduction's result has the axes that are not reduced. A partial result, which a later pass
    finishes, also has a first axis of strips, or else an axis of threads in place of each reduced
    axis that they divide. A sum whose dtype is wider than its terms' adds each unrolled group of
    terms in the narrow dtype before it widens them.

    Args:
        iterations: For each store that fills one row per iteration of a loop, that loop's counter.
    """

    def __init__(
        self,
        out: Writer,
        memory: Memory,
        team: Members,
        step: Divided,
        iterations: Mapping[Node, Node],
    ) -> None:
        self._out, self._memory, self._team, self._iterations = out, memory, team, iterations
        self._step, self._division = step
        nodes, space = self._step.nodes, self._step.space
        self._reductions = [node for node in nodes if node.op == "reduce"]
        self._last = len(space) - 1
        self._bounds = [(index(0), index(length)) for length in space]
        self._strip = index(0)
        # This thread's coordinates in the grid of threads, along the axes that several divide.
        self._coordinates: dict[int, Register] = {}
        # A value is stored as soon as the pass has read what it replaces, which frees its register.
        self._stores: dict[int, list[Node]] = collections.defaultdict(list)
        positions = {node: position for position, node in enumerate(nodes)}
        last_read = {owner(a.node): at for at, node in enumerate(nodes) for a in node.args}
        for node in self._step.stored:
            replaced = last_read.get(owner(node), 0) if node.home else 0
            self._stores[max(positions[node], replaced)].append(node)

    def write(self) -> None:
        order, at = self._division.order, (Index(index(0)),) * len(self._step.space)
        with self._if_busy(), self._for_each_strip():
            if order:
                self._nest(order, at, self._division.width)
            else:
                self._body([at], 1, {})

    @contextlib.contextmanager
    def _if_busy(self) -> Iterator[None]:
        """Emit the enclosed code only for the threads that have a share of this pass."""
        out, member, busy = self._out, self._team.member, self._division.busy_members
        if busy > 1:
            for node in (*self._step.stored, *self._reductions):
                if node.home is None:
                    self._memory.forget(node)
        for axis, (members, apart, _) in enumerate(self._division.distribution):
            if members > 1:
                row = out.binary("udiv", member, index(apart))
                self._coordinates[axis] = out.binary("urem", row, index(members))
        with out.only_if(out.compare("icmp ult", member, index(busy)) if busy > 1 else None):
            yield

    @contextlib.contextmanager
    def _for_each_strip(self) -> Iterator[None]:
        out, team, cut = self._out, self._team, self._division.strips
        if cut is None:
            yield
            return
        first, last = index(0), index(cut.number)
        if self._division.shares_strips:
            ends = team.member, out.binary("add", team.member, index(1))
            first, last = (out.binary("udiv", out.binary("mul", m, last), team.size) for m in ends)
        with out.for_range(first, last) as self._strip:
            start = out.binary("mul nsw", self._strip, index(cut.length))
            end, whole = out.binary("add nsw", start, index(cut.length)), self._bounds[cut.axis][1]
            end = out.select(out.compare("icmp slt", end, whole), end, whole)
            self._bounds[cut.axis] = start, end
            yield

    def _nest(self, order: Sequence[int], at: At, width: int) -> None:
        axis, *inner = order
        if inner:
            for group, narrowed in self._along(axis, at, width, unroll=1):
                for each in group:
                    self._nest(inner, each, narrowed)
            return
        along = [node for node in self._reductions if axis in node.detail.axes]
        wide = [node for node in along if node.dtype != node.args[0].node.dtype]
        with self._totals([node for node in along if node not in wide], at, width, axis) as totals:
            for group, narrowed in self._along(axis, at, width, self._division.unroll):
                with self._totals(wide, group[0], narrowed, within=None) as subtotals:
                    self._body(group, narrowed, totals | subtotals)

    def _along(self, axis: int, at: At, width: int, unroll: int) -> Iterator[tuple[list[At], int]]:
        """Open each loop or branch along an axis, and yield the indices and vector width inside."""
        out, (start, stop), length = self._out, self._bounds[axis], self._step.space[axis]
        members, own = self._division.members[axis], self._coordinates.get(axis)
        lanes = self._division.width if axis == self._last else 1
        own = own and out.binary("mul nuw nsw", own, index(lanes))
        step, done = lanes * members, 0

        def indices(*starts: Register) -> list[At]:
            return [(*at[:axis], Index(each, own, members), *at[axis + 1 :]) for each in starts]

        if self._division.looped[axis]:
            with out.for_range(start, stop, step * unroll) as now:
                later = (out.binary("add nsw", now, index(n * step)) for n in range(1, unroll))
                yield indices(now, *later), width
            done = length - length % (step * unroll)
        if whole := range(done, length - step + 1, step):
            yield indices(*map(index, whole)), width
        if (left := length % step) and own:
            with out.only_if(out.compare("icmp ult", own, index(left))):
                yield indices(index(length - left)), width
        elif left:
            is_whole = start == index(0)
            with out.only_if(None if is_whole else out.compare("icmp eq", stop, index(length))):
                for piece in powers_of_two(left):  # LLVM makes poor code for other widths.
                    yield indices(index(length - left)), piece
                    left -= piece

    def _body(self, group: Sequence[At], width: int, totals: Mapping[Node, Variable]) -> None:
        """Emit the pass at a group of indices. `totals` accumulate along the innermost axis."""
        ahead: list[dict[Access, Register]] = [{} for _ in group]
        if len(group) > 1 and self._division.unroll > 1:  # So all their loads are in flight.
            reads = dict.fromkeys(x for x, is_shifted in self._step.reads() if not is_shifted)
            ahead = [{x: self._memory.load(x, at, width) for x in reads} for at in group]
        for at, loaded in zip(group, ahead, strict=True):
            self._compute(at, width, totals, loaded)

    def _compute(
        self, at: At, width: int, totals: Mapping[Node, Variable], loaded: dict[Access, Register]
    ) -> None:
        out, memory = self._out, self._memory
        values: dict[Node, Register] = {}

        def read(access: Access) -> Register:
            if access.node in values and access.is_aligned(self._step.space):
                return values[access.node]
            if access not in loaded:
                loaded[access] = memory.load(access, at, width)
            return loaded[access]

        def offset_of(node: Node) -> Register:
            """A computed offset: a vector only if it differs from lane to lane."""
            shift = node.args[1]
            return read(shift) if width == 1 or shift.strides[-1] else out.shuffle(read(shift), [0])

        for position, node in enumerate(self._step.nodes):
            if node.op == "iota":
                start, own, _ = at[0]
                first = out.cast("trunc", out.binary("add", start, own) if own else start, "i32")
                values[node] = out.binary(
                    "add", out.splat(first, width), constant_vector(range(width), "i32")
                )
            elif node.op == "take":
                values[node] = memory.load(node.args[0], at, width, offset_of(node))
            elif node.op == "put":
                values[node] = read(node.args[0])
            elif node.op == "reduce":
                self._reduce(node, list(map(read, node.args)), at, totals.get(node))
            else:
                operands, dtype = list(map(read, node.args)), node.args[-1].node.dtype
                values[node] = computed(out, node.op, operands, dtype, node.dtype, node.detail)
            for stored in self._stores[position]:
                row = offset_of(stored) if stored.op == "put" else None
                if iteration := self._iterations.get(stored):
                    size = Register(str(stored.size), "i32")
                    row = out.binary("mul nsw", memory.scalar(Access(iteration)), size)
                memory.store(values[stored], stored.home or stored.whole, at, row)

    @contextlib.contextmanager
    def _totals(
        self, nodes: Sequence[Node], at: At, width: int, within: int | None
    ) -> Iterator[dict[Node, Variable]]:
        """Yield an accumulator for each reduction, and afterwards add each to its result."""
        identities = {node: identity_of(node.detail.op, node.args[0].node.dtype) for node in nodes}
        totals = {node: self._out.variable(literal(x, width)) for node, x in identities.items()}
        yield totals
        for node, variable in totals.items():
            self._accumulate(node, self._out.read(variable), at, within)

    def _reduce(self, node: Node, factors: list[Register], at: At, total: Variable | None) -> None:
        """Accumulate one term of a reduction. A sum's term may be given as its two factors."""
        out, op, dtype = self._out, node.detail.op, node.args[0].node.dtype
        if len(factors) == 2 and total and total[1].width == factors[0].width:
            new = computed(out, "fma", [*factors, out.read(total)], dtype, dtype, (False, False))
        else:
            term = factors[0] if len(factors) == 1 else out.binary("fmul", *factors)
            if total is None:
                self._accumulate(node, term, at, within=None)
                return
            term = widened(out, op, term, total[1].width, dtype)
            new = combined(out, op, out.read(total), term, dtype)
        out.do(f"store {new}, {total[0]}")

    def _accumulate(self, node: Node, term: Register, at: At, within: int | None) -> None:
        """Add a term to a reduction's result in memory. The axis `within` is already reduced."""
        out, (op, _, axes) = self._out, node.detail
        if self._last in axes:
            term = across_lanes(out, op, term, node.args[0].node.dtype)
        term = out.cast("fpext", term, element_of(node.dtype))
        indices = {axis: each for axis, each in enumerate(at) if axis not in axes}
        if len(node.shape) > len(indices) and self._division.strips:
            indices[-1] = Index(self._strip)
        elif len(node.shape) > len(indices):
            for axis in self._coordinates.keys() & axes:
                indices[axis] = Index(
                    index(0), self._coordinates[axis], self._division.members[axis]
                )
        result, where = (
            Access(node, 0, dense_strides(node.shape)),
            [indices[x] for x in sorted(indices)],
        )
        if later := [
            out.compare("icmp ne", at[axis].start, self._bounds[axis][0])
            for axis in axes
            if axis != within
        ]:
            has_begun = functools.reduce(functools.partial(out.binary, "or"), later)
            identity = literal(identity_of(op, node.dtype), term.width)
            total = out.select(has_begun, self._memory.load(result, where, term.width), identity)
            term = combined(out, op, total, term, node.dtype)
        self._memory.store(term, result, where)


def powers_of_two(number: int) -> list[int]:
    """The distinct powers of two that add up to `number`, the largest first."""
    return [1 << bit for bit in reversed(range(number.bit_length())) if number >> bit & 1]
