"""Where each node's entries lie, and the instructions that read and write them.

Every thread runs the whole kernel. A large pass is shared out by strips, and what it writes is
shared. All else is each thread's own: in a register, or in its part of the scratch.
"""

import math
from collections.abc import Sequence

import numpy as np

from cocojax.backends.fused.llvm import ffi
from cocojax.backends.fused.llvm.instructions import suffix
from cocojax.backends.fused.llvm.writer import (
    Register,
    Writer,
    element_of,
    index,
    listed,
    literal,
    vector_of,
)
from cocojax.backends.fused.nodes import LARGE, Access, Node, Shape, owner, strips

LINE_BYTES = 64


def is_shared_out(space: Shape) -> bool:
    return math.prod(space) >= LARGE and strips(space) is not None


def is_shared(node: Node) -> bool:
    """Whether all threads have the one copy of it."""
    node = owner(node)
    return node.op == "buffer" or (node.op != "filled" and is_shared_out(node.space))


class Memory:
    """The function has the registers `%frame`, `%shared` and `%private`.

    Attributes:
        shared_bytes: How much of the scratch all threads use.
        private_bytes: How much each uses besides.
    """

    def __init__(self, out: Writer, arguments: int) -> None:
        self._out, self._arguments = out, arguments
        self._starts: dict[Node, Register] = {}
        self._used_in_parts: set[Node] = set()
        self.shared_bytes = self.private_bytes = 0

    def load(
        self, access: Access, at: Sequence[Register], width: int, shift: Register | None = None
    ) -> Register:
        """So many entries along the last axis, from that index. `shift` may be a vector."""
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
            kind = vector_of(element, lanes)
            value = out.let(f"load {kind}, {pointer}, align {size}", element, lanes)
        if node.dtype.kind == "b":
            value = out.compare("icmp ne", value, Register("zeroinitializer", *value[1:]))
        return value if value.width == width else out.splat(value, width)

    def store(
        self, value: Register, access: Access, at: Sequence[Register], shift: Register | None = None
    ) -> None:
        out, dtype = self._out, access.node.dtype
        value = out.cast("zext", value, element_of(dtype, in_memory=True))
        pointer, _ = self._addresses(access, at, value.width, shift)
        if pointer.width == 1:
            out.do(f"store {value}, {pointer}, align {dtype.itemsize}")
            return
        name = f"llvm.masked.scatter.{suffix(*value[1:])}.{suffix(*pointer[1:])}"
        every = literal(np.array(True), value.width)
        out.declarations[
            f"declare void @{name}({value.type}, {pointer.type}, i32, {every.type})"
        ] = None
        out.do(f"call void @{name}({value}, {pointer}, i32 {dtype.itemsize}, {every})")

    def place_all(self) -> None:
        """To be called once every access is written."""
        for node, start in self._starts.items():
            if node.op != "buffer":
                self._place(node, start.name)

    def _start(self, node: Node) -> Register:
        if node not in self._starts and node.op == "buffer":
            self._starts[node] = ffi.buffer(self._out, node.detail, self._arguments)
        elif node not in self._starts:
            self._starts[node] = Register("%@"[node.op == "table"] + self._out.label(), "ptr")
        return self._starts[node]

    def _addresses(
        self, access: Access, at: Sequence[Register], width: int, shift: Register | None
    ) -> tuple[Register, int]:
        """A vector of addresses, or one address and how many neighbours to take there."""
        out, element = self._out, element_of(access.node.dtype, in_memory=True)
        offset, terms = access.offset, []
        for stride, place in zip(access.strides, at, strict=True):
            if place.name.isdigit():
                offset += stride * int(place.name)
            elif stride:
                terms.append(place if stride == 1 else out.binary("mul nsw", place, index(stride)))
        if shift is not None and shift.width == 1:
            terms.append(out.cast("sext", shift, "i64"))
        node, stride = owner(access.node), access.strides[-1] if width > 1 else 0
        is_contiguous = stride in (0, 1) and (shift is None or shift.width == 1)
        if terms or offset or not is_contiguous or node.size != (width if stride else 1):
            self._used_in_parts.add(node)
        pointer = self._start(node)
        for term in terms + [index(offset)] * bool(offset):
            pointer = out.let(f"getelementptr {element}, {pointer}, {term}", "ptr")
        if is_contiguous:
            return pointer, width if stride else 1
        if shift is None or shift.width == 1:
            shift = literal(np.zeros((), np.int32), width)
        offsets = out.binary("add", shift, listed([lane * stride for lane in range(width)], "i32"))
        return out.let(f"getelementptr {element}, {pointer}, {offsets}", "ptr", width), width

    def _place(self, node: Node, name: str) -> None:
        out, size = self._out, node.size * node.dtype.itemsize
        if node.op == "table":
            text = "".join(map("\\{:02x}".format, node.detail))
            out.declarations[f'{name} = private constant [{size} x i8] c"{text}", align 8'] = None
            return
        # LLVM keeps such a one in registers. Version 22 breaks code that fills one in pieces.
        if node not in self._used_in_parts and node.size:
            kind = vector_of(element_of(node.dtype, in_memory=True), node.size)
            out.entry.append(f"{name} = alloca {kind}")
            return
        # The spare lines keep arrays whose size is a power of two out of each other's cache sets.
        size += 3 * LINE_BYTES * (size > 2**12)
        size += -size % LINE_BYTES
        if is_shared(node):
            address, self.shared_bytes = (
                f"%shared, i64 {self.shared_bytes}",
                self.shared_bytes + size,
            )
        else:
            address, self.private_bytes = (
                f"%private, i64 {self.private_bytes}",
                self.private_bytes + size,
            )
        out.entry.append(f"{name} = getelementptr i8, ptr {address}")
