"""Where each node's entries lie, and the instructions that read and write them.

Every thread runs the whole kernel. A large pass is shared out by strips, and what it writes is
shared. All else is each thread's own: on its stack if it is small, or in its part of the scratch.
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
from cocojax.backends.fused.nodes import LARGE, Access, Node, Shape, strips

LINE_BYTES = 64
# LLVM can keep an array of the stack in registers. XLA's threads may have only small stacks.
_SMALL_BYTES, _STACK_BYTES = 256, 2**16


def is_shared_out(space: Shape) -> bool:
    return math.prod(space) >= LARGE and strips(space) is not None


def owner(node: Node) -> Node:
    """The node whose memory it lies in."""
    return owner(node.home.node) if node.home else node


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
        self.shared_bytes = self.private_bytes = self._stack_bytes = 0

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

    def start(self, node: Node) -> Register:
        """The address of its first entry."""
        if node not in self._starts:
            self._starts[node] = self.start(node.home.node) if node.home else self._placed(node)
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
        pointer = self.start(access.node)
        for term in terms + [index(offset)] * bool(offset):
            pointer = out.let(f"getelementptr {element}, {pointer}, {term}", "ptr")
        stride = access.strides[-1] if width > 1 else 0
        if shift is None or shift.width == 1:
            if stride in (0, 1):
                return pointer, width if stride else 1
            shift = literal(np.zeros((), np.int32), width)
        offsets = out.binary("add", shift, listed([lane * stride for lane in range(width)], "i32"))
        return out.let(f"getelementptr {element}, {pointer}, {offsets}", "ptr", width), width

    def _placed(self, node: Node) -> Register:
        out, size = self._out, node.size * node.dtype.itemsize
        if node.op == "buffer":
            return ffi.buffer(out, node.detail, self._arguments)
        if node.op == "table":
            name, text = f"@{out.label()}", "".join(map("\\{:02x}".format, node.detail))
            out.declarations[f'{name} = private constant [{size} x i8] c"{text}", align 8'] = None
            return Register(name, "ptr")
        if size <= _SMALL_BYTES and self._stack_bytes < _STACK_BYTES and not is_shared(node):
            self._stack_bytes += size
            kind = f"[{node.size} x {element_of(node.dtype, in_memory=True)}]"
            return out.let(
                f"alloca {kind}, align {LINE_BYTES if size > 16 else 8}", "ptr", first=True
            )
        # The spare line keeps arrays whose size is a power of two out of each other's cache sets.
        size = LINE_BYTES * (-(-size // LINE_BYTES) + 3 * (size > 2**12))
        if is_shared(node):
            self.shared_bytes += size
            address = f"ptr %shared, i64 {self.shared_bytes - size}"
        else:
            self.private_bytes += size
            address = f"ptr %private, i64 {self.private_bytes - size}"
        return out.let(f"getelementptr i8, {address}", "ptr", first=True)
