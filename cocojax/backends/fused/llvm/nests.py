"""One pass as a nest of loops. Its last axis is taken a vector at a time, and then what is left."""

import collections
import functools
from collections.abc import Iterator

from cocojax.backends.fused.llvm.instructions import across_lanes, combined, computed, widened
from cocojax.backends.fused.llvm.memory import Memory
from cocojax.backends.fused.llvm.writer import Register, Variable, Writer, index, listed, literal
from cocojax.backends.fused.nodes import MOST_LANES, Access, Node, dense, strips
from cocojax.backends.fused.passes import Pass
from cocojax.backends.fused.views import neutral

# With no more than these, sixteen registers are enough to take four at a time.
_FEW_NODES, _FEW_TOTALS = 16, 2


class Nest:
    """Writes one pass, or one strip of it.

    Args:
        out: The function.
        memory: Where the nodes lie.
        step: The pass.
        register_bytes: The size of the processor's vectors.
        rows: For a store that fills a row of its home in each turn of a loop, that turn.
    """

    def __init__(
        self,
        out: Writer,
        memory: Memory,
        step: Pass,
        register_bytes: int,
        rows: dict[Node, Register],
    ) -> None:
        self._out, self._memory, self._step, self._rows = out, memory, step, rows
        self._reductions = [node for node in step.nodes if node.op == "reduce"]
        self._last = len(step.space) - 1
        # Several registers at a time hide each other's latency, if there are enough to go round.
        is_crowded = len(step.nodes) > _FEW_NODES or len(self._reductions) > _FEW_TOTALS
        vector_bytes = register_bytes * (2 if is_crowded else 4)
        self._width = vector_bytes // max(4, *(node.dtype.itemsize for node in step.nodes))
        self._width = min([self._width, *(_powers_of_two(n)[0] for n in step.space[-1:])])
        self._bounds = [(index(0), index(length)) for length in step.space]
        self._at, self._strip = [index(0)] * len(step.space), index(0)
        # A value is stored as soon as the pass has read what it replaces, which frees its register.
        self._stores: dict[int, list[Node]] = collections.defaultdict(list)
        places = {node: place for place, node in enumerate(step.nodes)}
        last_read = {a.node: place for place, node in enumerate(step.nodes) for a in node.args}
        for node in step.stored:
            replaced = last_read.get(node.home.node, 0) if node.home else 0
            self._stores[max(places[node], replaced)].append(node)

    def write(self, strip: Register | None) -> None:
        out, space = self._out, self._step.space
        if strip is not None and (cut := strips(space)):
            start, whole = out.binary("mul nsw", strip, index(cut.length)), index(space[cut.axis])
            end = out.binary("add nsw", start, index(cut.length))
            self._bounds[cut.axis] = (
                start,
                out.select(out.compare("icmp slt", end, whole), end, whole),
            )
            self._strip = strip
        order = list(range(len(space)))
        along_last = any(self._last in node.detail.axes for node in self._reductions)
        if self._reductions and not along_last and space[-1] <= MOST_LANES:
            order = [self._last, *order[:-1]]  # So each run's totals stay in registers.
        if not order:
            self._body(1, {})
        else:
            self._nest(order, self._width)

    def _nest(self, order: list[int], width: int) -> None:
        axis, *inner = order
        if inner:
            for narrowed in self._along(axis, width):
                self._nest(inner, narrowed)
            return
        out, totals = self._out, {}
        for node in self._reductions:
            if axis in node.detail.axes:
                totals[node] = out.variable(literal(neutral(node.detail.op, node.dtype), width))
        for narrowed in self._along(axis, width):
            self._body(narrowed, totals)
        for node, variable in totals.items():
            self._accumulate(node, out.read(variable), within=axis)

    def _along(self, axis: int, width: int) -> Iterator[int]:
        """Opens each loop along the axis in turn, and gives the width of the vectors within it."""
        out, (start, stop), length = self._out, self._bounds[axis], self._step.space[axis]
        step, is_whole = self._width if axis == self._last else 1, start == index(0)
        if is_whole and length < 2 * step:
            self._at[axis] = start
            yield width
        else:
            with out.counting(start, stop, step) as self._at[axis]:
                yield width
        if left := length % step:
            with out.only_if(None if is_whole else out.compare("icmp eq", stop, index(length))):
                for piece in _powers_of_two(left):  # LLVM makes poor code for other widths.
                    self._at[axis], left = index(length - left), left - piece
                    yield piece

    def _body(self, width: int, totals: dict[Node, Variable]) -> None:
        """The work at the current index. `totals` has the reductions along the innermost loop."""
        out, memory, at = self._out, self._memory, self._at
        values: dict[Node, Register] = {}

        @functools.cache
        def read(access: Access) -> Register:
            inline = access.node in values and access.is_aligned(self._step.space)
            return values[access.node] if inline else memory.load(access, at, width)

        for place, node in enumerate(self._step.nodes):
            if node.op == "iota":
                first = out.splat(out.cast("trunc", at[0], "i32"), width)
                values[node] = out.binary("add", first, listed(range(width), "i32"))
            elif node.op == "take":
                source, shift = node.args
                moves = width > 1 and shift.strides[-1]
                by = read(shift) if moves or width == 1 else out.shuffle(read(shift), [0])
                values[node] = memory.load(source, at, width, by)
            elif node.op == "reduce":
                self._reduce(node, list(map(read, node.args)), totals.get(node))
            else:
                operands, kind = list(map(read, node.args)), node.args[-1].node.dtype
                values[node] = computed(out, node.op, operands, kind, node.dtype, node.detail)
            for stored in self._stores[place]:
                turn = self._rows.get(stored)
                row = turn and out.binary("mul nsw", turn, Register(str(stored.size), "i32"))
                memory.store(values[stored], stored.home or stored.whole, at, row)

    def _reduce(self, node: Node, factors: list[Register], total: Variable | None) -> None:
        """Take in one term. That of a sum may come as its two factors."""
        out, op, dtype = self._out, node.detail.op, node.dtype
        if len(factors) == 2 and total and total[1].width == factors[0].width:
            new = computed(out, "fma", [*factors, out.read(total)], dtype, dtype, (False, False))
        else:
            term = factors[0] if len(factors) == 1 else out.binary("fmul", *factors)
            if total is None:
                self._accumulate(node, term, within=None)
                return
            term = widened(out, op, term, total[1].width, dtype)
            new = combined(out, op, out.read(total), term, dtype)
        out.do(f"store {new}, {total[0]}")

    def _accumulate(self, node: Node, term: Register, within: int | None) -> None:
        """Add to a reduction's result. The term is already reduced along the axis `within`."""
        out, (op, space, axes) = self._out, node.detail
        if self._last in axes:
            term = across_lanes(out, op, term, node.dtype)
        kept = [axis for axis in range(len(space)) if axis not in axes]
        at, strides = [self._at[axis] for axis in kept], dense(node.shape)
        if len(node.shape) > len(kept):
            at = [self._strip, *at]
        result = Access(node, 0, strides)
        if later := [
            out.compare("icmp ne", self._at[axis], self._bounds[axis][0])
            for axis in axes
            if axis != within
        ]:
            has_begun = functools.reduce(functools.partial(out.binary, "or"), later)
            blank = literal(neutral(op, node.dtype), term.width)
            total = out.select(has_begun, self._memory.load(result, at, term.width), blank)
            term = combined(out, op, total, term, node.dtype)
        self._memory.store(term, result, at)


def _powers_of_two(number: int) -> list[int]:
    """Those that add up to it, the largest first."""
    return [1 << bit for bit in reversed(range(number.bit_length())) if number >> bit & 1]
