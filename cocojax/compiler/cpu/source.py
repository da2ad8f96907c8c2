"""Emits a `Program` as one module of LLVM assembly, for a CPU."""

import math
import os
from typing import NamedTuple

from cocojax.compiler.cpu import ffi
from cocojax.compiler.cpu.plan import Steps, is_shared, max_threads, planned
from cocojax.compiler.emit.function import Barrier, Function
from cocojax.compiler.emit.memory import Memory, Placed
from cocojax.compiler.emit.writer import Register, Writer, element_of, vector_of
from cocojax.compiler.graph.nodes import LARGE, Node
from cocojax.compiler.graph.program import Program

_CACHE_LINE_BYTES = 64
# Every thread repeats the work on unshared arrays, so with over 1 MiB of them one thread is used.
_MAX_PRIVATE_BYTES = 2**20


class Source(NamedTuple):
    """A CPU kernel's LLVM assembly, and the size of its scratch memory.

    The scratch is an extra result, after all the others. The caller must alias each carry's result
    to its argument.
    """

    text: str
    scratch_bytes: int

    @classmethod
    def of(cls, program: Program, results: int, register_bytes: int, threads: int) -> "Source":
        steps = program.steps(stays_in_place=lambda shape: math.prod(shape) >= LARGE)
        threads = min(threads, max_threads(steps)) if os.name == "posix" else 1
        play = _Play(program, steps, register_bytes, in_team=threads > 1)
        if threads > 1 and play.private_bytes > _MAX_PRIVATE_BYTES:
            play, threads = _Play(program, steps, register_bytes, in_team=False), 1
        text = play.text(program.arguments + results) + ffi.handler(threads)
        return cls(text, _CACHE_LINE_BYTES + play.shared_bytes + threads * play.private_bytes)


class _Play:
    """Emits the function `@play`, which each of the kernel's threads calls.

    Attributes:
        shared_bytes: The size of the scratch memory that all threads share.
        private_bytes: The size of each thread's own scratch memory.
    """

    member, size = Register("%member", "i64"), Register("%size", "i64")

    def __init__(self, program: Program, steps: Steps, register_bytes: int, in_team: bool) -> None:
        self._out, self._arguments = Writer(), program.arguments
        self.shared_bytes = self.private_bytes = 0
        memory = Memory(self._out, self._named)
        Function(self._out, memory, self).write(planned(steps, register_bytes, in_team))
        for node, placed in memory.placed.items():
            if node.op not in ("buffer", "table"):
                self._allocate(node, placed.start.name, node in memory.used_in_parts)

    def synchronise(self, barrier: Barrier) -> None:
        self._out.do("call void @barrier(ptr %team, i64 %size)")

    def text(self, scratch_index: int) -> str:
        out = self._out
        addresses, out.entry = out.entry, []
        scratch = ffi.buffer(out, scratch_index, self._arguments)
        start = [
            f"%beyond = getelementptr i8, {scratch}, i64 {_CACHE_LINE_BYTES - 1}",
            f"%shared = call ptr @llvm.ptrmask.p0.i64(ptr %beyond, i64 {-_CACHE_LINE_BYTES})",
            f"%others = mul i64 %member, {self.private_bytes}",
            f"%before = add i64 %others, {self.shared_bytes}",
            "%private = getelementptr i8, ptr %shared, i64 %before",
        ]
        head = "define internal void @play(ptr %frame, ptr %team, i64 %member, i64 %size) #0 {"
        lines = [*out.declarations, "declare ptr @llvm.ptrmask.p0.i64(ptr, i64)", head]
        lines += [*out.entry, *start, *addresses, *out.body, "ret void", "}"]
        return "\n".join(
            [*lines, 'attributes #0 = { noinline nounwind "prefer-vector-width"="512" }']
        )

    def _named(self, node: Node) -> Placed:
        """A name for the node's address. `_allocate` defines it later, once all uses are known."""
        if node.op == "buffer":
            return Placed(ffi.buffer(self._out, node.detail, self._arguments))
        return Placed(Register(f"%{self._out.label()}", "ptr"))

    def _allocate(self, node: Node, name: str, is_used_in_parts: bool) -> None:
        entry, size = self._out.entry, node.size * node.dtype.itemsize
        # LLVM keeps a vector alloca in registers. LLVM 22 miscompiles one that is filled in pieces.
        if node.size and not is_used_in_parts:
            llvm_type = vector_of(element_of(node.dtype, in_memory=True), node.size)
            entry.append(f"{name} = alloca {llvm_type}")
            return
        # The spare lines keep arrays whose size is a power of two out of each other's cache sets.
        size += 3 * _CACHE_LINE_BYTES * (size > 2**12)
        size += -size % _CACHE_LINE_BYTES
        if is_shared(node):
            entry.append(f"{name} = getelementptr i8, ptr %shared, i64 {self.shared_bytes}")
            self.shared_bytes += size
        else:
            entry.append(f"{name} = getelementptr i8, ptr %private, i64 {self.private_bytes}")
            self.private_bytes += size
