"""A whole program as the body of one C++ function, in which a thread plays a run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cocojax.backends.fused.nodes import Access, Node, dense, owner, strips
from cocojax.backends.fused.passes import Pass, Repeat, scheduled
from cocojax.backends.fused.program import Program
from cocojax.backends.fused.step import Batch, Step
from cocojax.backends.fused.views import neutral
from cocojax.backends.fused.warp.expressions import PRELUDE, combined, computed, literal, type_of
from cocojax.backends.fused.warp.memory import Memory
from cocojax.backends.fused.warp.words import WORD, Section, laid_out

# An array can be in registers only if the loops over it are written out.
_MOST_UNROLLED = 64
_UNROLL = "#ifdef __CUDA_ARCH__\n#pragma unroll\n#endif"
# A longer sum in float32, a term at a time, would lose digits.
_LONGEST_NARROW_SUM = 256
# Where all the runs' scratch would be more than this, each thread plays several runs in turn.
SCRATCH_BYTES = 2**27


class Source(NamedTuple):
    """A kernel, and how to call it.

    Attributes:
        given: Where each operand is to lie.
        found: Where each result lies.
        unchanged: The carries that it does not write, since they are as they were given.
    """

    text: str
    given: list[Section]
    found: list[Section]
    unchanged: set[int]
    threads: int
    scratch_words: int

    @classmethod
    def of(cls, step: Step, batches: Sequence[Batch]) -> "Source":
        sizes, operands = [batch.size for batch in batches], len(step.operand_types)
        given = laid_out(step.operand_types, sizes, [batch.has_axis for batch in batches])
        found = laid_out(step.result_types, sizes, [batch.of_results(step) for batch in batches])
        # These are the places of the results' buffers in a `Program`.
        places = [
            step.held + i if i < step.carries else operands + 1 + i for i in range(len(found))
        ]
        memory = Memory(given, dict(zip(places, found, strict=True)), step.length)
        program = Program.of(step, [False] * operands, lanes=1, on_gpu=True)
        body = _Body(memory)
        body.write(scheduled(program.root, program.results))

        runs = math.prod(sizes)
        threads = min(runs, SCRATCH_BYTES // WORD.itemsize // max(memory.scratch_words, 1))
        lines = [PRELUDE, f"const int slots = {threads};"]
        lines += [f"for (int run = slot; run < {runs}; run += slots) {{"]
        lines += [
            f"const int at{axis} = run / {math.prod(sizes[:axis])} % {size};"
            for axis, size in enumerate(sizes)
        ]
        text = "\n".join([*lines, *memory.declarations, *body.lines, "}"])
        unchanged = {i for i in range(step.carries) if places[i] not in memory.written}
        return cls(text, given, found, unchanged, threads, threads * memory.scratch_words)


class _Body:
    """The lines that play one run."""

    def __init__(self, memory: Memory) -> None:
        self.lines: list[str] = []
        self._memory = memory
        self._rows: dict[Node, str] = {}

    def write(self, steps: Sequence[Pass | Repeat]) -> None:
        for step in steps:
            if isinstance(step, Repeat):
                self._repeat(step)
            elif step.nodes and 0 not in step.space:
                self._pass(step)

    def _repeat(self, step: Repeat) -> None:
        loop, memory = step.loop, self._memory
        if loop.length is None:
            self.lines.append(f"while ({memory.load(Access(owner(loop.firsts[0])), ())}) {{")
        else:
            turn, length = f"turn{loop.body.depth}", memory.load(loop.length, ())
            self.lines += [
                "#pragma unroll 1",
                f"for (int {turn} = 0; {turn} < {length}; ++{turn}) {{",
            ]
            self.lines.append(memory.store(turn, Access(loop.turn), ()))
            self._rows |= {row: f"{turn} * {row.size}" for row in loop.rows}
        self.write(step.steps)
        self.lines.append("}")

    def _pass(self, step: Pass) -> None:
        memory = self._memory
        values: dict[Node, str] = {}
        totals = {node: _total_of(node) for node in step.nodes if node.op == "reduce"}
        for node, total in totals.items():
            blank = literal(neutral(node.detail.op, total.dtype))
            self._nest(node.shape, [memory.store(blank, total.whole, _indices(node.shape))])

        def read(access: Access) -> str:
            inline = access.node in values and access.is_aligned(step.space)
            return values[access.node] if inline else memory.load(access, at)

        at, lines = _indices(step.space), []
        for place, node in enumerate(step.nodes):
            if node.op == "reduce":
                lines += self._reduce(node, totals[node], list(map(read, node.args)), at)
                continue
            if node.op == "iota":
                value = at[0]
            elif node.op == "take":
                value = memory.load(node.args[0], at, read(node.args[1]))
            else:
                operands, kind = list(map(read, node.args)), node.args[-1].node.dtype
                value = computed(node.op, operands, kind, node.dtype, node.detail)
            lines.append(f"const {type_of(node.dtype)} v{place} = {value};")
            values[node] = f"v{place}"
        # Last, since a value may replace one that this pass reads.
        for node in step.stored:
            lines.append(
                memory.store(values[node], node.home or node.whole, at, self._rows.get(node))
            )
        self._nest(step.space, lines)

        for node, total in totals.items():
            if total is not node:
                own = _indices(node.shape)
                narrowed = f"{type_of(node.dtype)}({memory.load(total.whole, own)})"
                self._nest(node.shape, [memory.store(narrowed, node.whole, own)])

    def _reduce(self, node: Node, total: Node, factors: list[str], at: list[str]) -> list[str]:
        """Take in one term. That of a sum may come as its two factors."""
        op, space, axes = node.detail
        kept = [index for axis, index in enumerate(at) if axis not in axes]
        if len(node.shape) > len(kept) and (cut := strips(space)):
            kept.insert(0, f"({at[cut.axis]} / {cut.length})")
        kind, result = total.dtype, Access(total, 0, dense(node.shape))
        names = ["x", "y"][: len(factors)]
        if len(factors) == 2:
            new = computed("fma", [*names, "total"], kind, kind, (False, False))
        else:
            new = combined(op, "total", "x", kind)
        given = zip(
            ["total", *names, "next"], [self._memory.load(result, kept), *factors, new], strict=True
        )
        known = ", ".join(f"{name} = {value}" for name, value in given)
        return [f"{{ const {type_of(kind)} {known}; {self._memory.store('next', result, kept)} }}"]

    def _nest(self, space: Sequence[int], lines: list[str]) -> None:
        hint = _UNROLL if math.prod(space) <= _MOST_UNROLLED else ""
        for index, length in zip(_indices(space), space, strict=True):
            self.lines += [hint, f"for (int {index} = 0; {index} < {length}; ++{index})"]
        self.lines += ["{", *lines, "}"]


def _indices(space: Sequence[int]) -> list[str]:
    return [f"k{axis}" for axis in range(len(space))]


def _total_of(node: Node) -> Node:
    """Where a reduction is accumulated."""
    terms = math.prod(node.space) // max(node.size, 1)
    if node.detail.op == "add" and node.dtype == np.float32 and terms > _LONGEST_NARROW_SUM:
        return Node("filled", (), node.shape, np.dtype(np.float64), node.region)
    return node
