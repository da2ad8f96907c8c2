"""A whole program as one module of LLVM's assembly language."""

import math
import os
from collections.abc import Sequence
from typing import NamedTuple

from cocojax.backends.fused.llvm import ffi
from cocojax.backends.fused.llvm.memory import LINE_BYTES, Memory, is_shared, is_shared_out
from cocojax.backends.fused.llvm.nests import Nest
from cocojax.backends.fused.llvm.writer import Register, Writer, index
from cocojax.backends.fused.nodes import LARGE, Access, Node, owner, strips
from cocojax.backends.fused.passes import Pass, Repeat, scheduled
from cocojax.backends.fused.program import Program

# Each thread repeats the work on what is not shared, so there must be little of that.
_MOST_PRIVATE_BYTES = 2**20
_MEMBER, _SIZE = Register("%member", "i64"), Register("%size", "i64")

Steps = Sequence[Pass | Repeat]


class Source(NamedTuple):
    """The kernel has one more result, after all the others: so many bytes of scratch memory."""

    text: str
    scratch_bytes: int

    @classmethod
    def of(cls, program: Program, results: int, register_bytes: int, threads: int) -> "Source":
        steps = scheduled(program.root, program.results)
        threads = min(threads, _most_threads(steps)) if os.name == "posix" else 1
        function = _Function(program, steps, register_bytes, in_team=threads > 1)
        if threads > 1 and function.memory.private_bytes > _MOST_PRIVATE_BYTES:
            function, threads = _Function(program, steps, register_bytes, in_team=False), 1
        memory = function.memory
        text = function.text(program.arguments + results) + ffi.handler(threads)
        return cls(text, LINE_BYTES + memory.shared_bytes + threads * memory.private_bytes)


def _passes(steps: Steps) -> list[Pass]:
    return [
        x for each in steps for x in ([each] if isinstance(each, Pass) else _passes(each.steps))
    ]


def _most_threads(steps: Steps) -> int:
    """One, unless the rounds have a large pass, and all that such passes write is shared."""
    large = [step for step in _passes(steps) if math.prod(step.space) >= LARGE]
    in_rounds = _passes([step for step in steps if isinstance(step, Repeat)])
    if not all(is_shared_out(x.space) and all(map(is_shared, x.stored)) for x in large):
        return 1
    cuts = (strips(step.space) for step in in_rounds if is_shared_out(step.space))
    return max((cut.number for cut in cuts if cut), default=1)


def _is_in_place(node: Node) -> bool:
    """Whether it stores an array where that already is."""
    if node.op != "store" or node.home != (node.home and node.home.node.whole):
        return False
    return node.args[0].is_aligned(node.shape) and owner(node.args[0].node) is owner(node)


class _Function:
    """`@play`, which each member of the team calls."""

    def __init__(self, program: Program, steps: Steps, register_bytes: int, in_team: bool) -> None:
        self._out, self._register_bytes, self._in_team = Writer(), register_bytes, in_team
        self._arguments, self.memory = program.arguments, Memory(self._out, program.arguments)
        self._rows: dict[Node, Register] = {}
        self._write(steps)
        self.memory.place_all()

    def text(self, scratch_place: int) -> str:
        out, memory = self._out, self.memory
        addresses, out.entry = out.entry, []
        scratch = ffi.buffer(out, scratch_place, self._arguments)
        start = [
            f"%beyond = getelementptr i8, {scratch}, i64 {LINE_BYTES - 1}",
            f"%shared = call ptr @llvm.ptrmask.p0.i64(ptr %beyond, i64 {-LINE_BYTES})",
            f"%others = mul i64 %member, {memory.private_bytes}",
            f"%before = add i64 %others, {memory.shared_bytes}",
            "%private = getelementptr i8, ptr %shared, i64 %before",
        ]
        head = "define internal void @play(ptr %frame, ptr %team, i64 %member, i64 %size) #0 {"
        lines = [*out.declarations, "declare ptr @llvm.ptrmask.p0.i64(ptr, i64)", head]
        lines += [*out.entry, *start, *addresses, *out.body, "ret void", "}"]
        return "\n".join(
            [*lines, 'attributes #0 = { noinline nounwind "prefer-vector-width"="512" }']
        )

    def _write(self, steps: Steps) -> None:
        for step in steps:
            if isinstance(step, Pass):
                self._pass(step)
            else:
                self._repeat(step)

    def _repeat(self, step: Repeat) -> None:
        out, loop, memory = self._out, step.loop, self.memory
        if loop.length is None:
            head = out.head()
            goes_on = memory.load(Access(owner(loop.firsts[0])), (), 1)
            with out.only_if(goes_on, repeat_from=head):
                self._write(step.steps)
            return
        with out.counting(Register("0", "i32"), memory.load(loop.length, (), 1)) as turn:
            memory.store(turn, Access(loop.turn), ())
            self._rows |= dict.fromkeys(loop.rows, turn)
            self._write(step.steps)
        if loop.body.depth == 1:  # All have read the arguments before any is overwritten.
            self._barrier()

    def _pass(self, step: Pass) -> None:
        out, cut = self._out, strips(step.space)
        if 0 in step.space or all(map(_is_in_place, step.nodes)):
            return
        nest = Nest(out, self.memory, step, self._register_bytes, self._rows)
        if cut is None:
            nest.write(None)
            return
        first, last = index(0), index(cut.number)
        if together := self._in_team and is_shared_out(step.space):
            members = _MEMBER, out.binary("add", _MEMBER, index(1))
            first, last = (out.binary("udiv", out.binary("mul", m, last), _SIZE) for m in members)
            self._barrier()
        with out.counting(first, last) as strip:
            nest.write(strip)
        if together:
            self._barrier()

    def _barrier(self) -> None:
        if self._in_team:
            self._out.do("call void @barrier(ptr %team, i64 %size)")
