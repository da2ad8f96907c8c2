"""Emits the loads and stores of a node's entries. The target decides where each node is stored."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cocojax.compiler.emit.instructions import suffix
from cocojax.compiler.emit.writer import (
    Register,
    Writer,
    constant_vector,
    element_of,
    index,
    literal,
    vector_of,
)
from cocojax.compiler.graph.nodes import Access, Node, owner


class Index(NamedTuple):
    """An index along an axis that `members` threads divide: `start` plus this thread's `own`."""

    start: Register
    own: Register | None = None
    members: int = 1


class Placed(NamedTuple):
    """Where a node is stored.

    Attributes:
        start: The address of the node's first entry.
        spacing: The stride in elements from one entry to the next. Other runs' entries lie between.
        share_strides: If each thread holds only its own share of the entries, the stride in that
            share for each of the node's strides.
        local_type: The LLVM type of the variable on the thread's stack, if the node is in one.
        is_leader: If the team has one copy, whether this thread stores the values that all compute.
        is_constant: Whether nothing writes the node while the kernel runs.
    """

    start: Register
    spacing: int = 1
    share_strides: Mapping[int, int] | None = None
    local_type: str | None = None
    is_leader: Register | None = None
    is_constant: bool = False


class Memory:
    """Emits loads and stores of nodes. `locate` is called once for each node, to place it.

    Attributes:
        placed: The nodes that have been read or written so far.
        used_in_parts: The placed nodes that are not always read and written as one whole vector.
    """

    def __init__(self, out: Writer, locate: Callable[[Node], Placed]) -> None:
        self._out, self._locate = out, locate
        self.placed: dict[Node, Placed] = {}
        self.used_in_parts: set[Node] = set()

    def scalar(self, access: Access) -> Register:
        return self.load(access, (), 1)

    def load(
        self, access: Access, at: Sequence[Index], width: int, shift: Register | None = None
    ) -> Register:
        """Load `width` entries along the last axis, starting at the index `at`.

        `shift` is a run-time offset, which may be a vector with one for each lane.
        """
        out, node = self._out, access.node
        if node.op == "constant":
            return literal(np.frombuffer(node.detail, node.dtype).reshape(()), width)
        element, size = element_of(node.dtype, in_memory=True), node.dtype.itemsize
        pointer, lanes = self._addresses(access, at, width, shift)
        if pointer.width > 1:
            name = f"llvm.masked.gather.{suffix(element, width)}.{suffix('ptr', width)}"
            blank, every = Register("poison", element, width), literal(np.array(True), width)
            value = out.call(
                name, element, width, pointer, Register(str(size), "i32"), every, blank
            )
        else:
            hint = ", !invariant.load !{}" * self._placed(node).is_constant
            llvm_type = vector_of(element, lanes)
            value = out.let(f"load {llvm_type}, {pointer}, align {size}{hint}", element, lanes)
        if node.dtype.kind == "b":
            value = out.compare("icmp ne", value, Register("zeroinitializer", *value[1:]))
        return value if value.width == width else out.splat(value, width)

    def store(
        self, value: Register, access: Access, at: Sequence[Index], shift: Register | None = None
    ) -> None:
        out, dtype = self._out, access.node.dtype
        value = out.cast("zext", value, element_of(dtype, in_memory=True))
        pointer, _ = self._addresses(access, at, value.width, shift)
        is_repeated = all(each.members == 1 for each in at)
        with out.only_if(self._placed(access.node).is_leader if is_repeated else None):
            if pointer.width == 1:
                out.do(f"store {value}, {pointer}, align {dtype.itemsize}")
            else:
                name = f"llvm.masked.scatter.{suffix(*value[1:])}.{suffix(*pointer[1:])}"
                size, every = Register(str(dtype.itemsize), "i32"), np.array(True)
                out.call_void(name, value, pointer, size, literal(every, value.width))

    def forget(self, node: Node) -> None:
        """Tell LLVM that a local variable's value is dead, though only some threads replace it."""
        if (placed := self._placed(node)).local_type:
            self._out.do(f"store {placed.local_type} undef, {placed.start}")

    def _placed(self, node: Node) -> Placed:
        if (node := owner(node)) not in self.placed:
            self.placed[node] = self._table(node) if node.op == "table" else self._locate(node)
        return self.placed[node]

    def _table(self, node: Node) -> Placed:
        name, text = f"@{self._out.label()}", "".join(map("\\{:02x}".format, node.detail))
        definition = f'{name} = private constant [{len(node.detail)} x i8] c"{text}", align 16'
        self._out.declare(definition)
        return Placed(Register(name, "ptr"))

    def _addresses(
        self, access: Access, at: Sequence[Index], width: int, shift: Register | None
    ) -> tuple[Register, int]:
        """A vector of addresses, or one address and how many adjacent entries to take there."""
        out, placed = self._out, self._placed(access.node)
        offset, terms = access.offset, []
        for stride, term in self._terms(access, at, placed):
            if term.name.isdigit():
                offset += stride * int(term.name)
            elif stride:
                terms.append(term if stride == 1 else out.binary("mul nsw", term, index(stride)))
        if shift is not None and shift.width == 1:
            terms.append(out.cast("sext", shift, "i64"))
        node, stride = owner(access.node), access.strides[-1] if width > 1 else 0
        is_contiguous = stride * placed.spacing in (0, 1) and (shift is None or shift.width == 1)
        if terms or offset or not is_contiguous or node.size != (width if stride else 1):
            self.used_in_parts.add(node)
        pointer, element = placed.start, element_of(node.dtype, in_memory=True)
        element = element if placed.spacing == 1 else f"[{placed.spacing} x {element}]"
        for term in terms + [index(offset)] * bool(offset):
            pointer = out.address(element, pointer, term)
        if is_contiguous:
            return pointer, width if stride else 1
        if shift is None or shift.width == 1:
            shift = literal(np.zeros((), np.int32), width)
        offsets = out.binary(
            "add", shift, constant_vector([lane * stride for lane in range(width)], "i32")
        )
        return out.address(element, pointer, offsets)._replace(width=width), width

    def _terms(
        self, access: Access, at: Sequence[Index], placed: Placed
    ) -> list[tuple[int, Register]]:
        """Pairs of a stride and an index, whose products add up to the entry's offset."""
        pairs = [(stride, x) for stride, x in zip(access.strides, at, strict=True) if stride]
        if placed.share_strides is None:
            own = [(stride, x.own) for stride, x in pairs if x.own]
            return own + [(stride, x.start) for stride, x in pairs]
        return [
            (
                placed.share_strides[stride],
                index(int(x.start.name) // x.members)
                if x.start.name.isdigit()
                else self._out.binary("udiv", x.start, index(x.members)),
            )
            for stride, x in pairs
        ]
