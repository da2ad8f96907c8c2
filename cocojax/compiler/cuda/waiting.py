"""The two implementations of a barrier across the blocks of a team.

Blocks that are sure to be resident together spin on a counter of their arrivals. Otherwise the
kernel ends at each barrier, and its next launch resumes there. Both use the `control` buffer, which
holds zeros before the first launch.
"""

from collections.abc import Sequence

from cocojax.compiler.cuda.threads import sync_block
from cocojax.compiler.emit.writer import Register, Writer, index

# Each poll of the counter takes about half a microsecond, so a block gives up after about 8 s.
MAX_POLLS = 2**24
# A team's counter has a cache line to itself.
COUNTER_WORDS = 32
FINISHED = -1


def wait_for_blocks(out: Writer, counter: Register, blocks: int, thread: Register) -> None:
    """Emit a barrier at which one thread of each block spins. It traps if a block never comes."""
    scope = 'syncscope("device")'
    with out.only_if(out.compare("icmp eq", thread, index(0))):
        out.do(f"fence {scope} acq_rel")
        before = out.let(f"atomicrmw add {counter}, i64 1 {scope} monotonic", "i64")
        passed = out.binary("sub", before, out.binary("urem", before, index(blocks)))
        goal, polls = out.binary("add", passed, index(blocks)), out.variable(index(0))
        head = out.head()
        arrivals = out.let(f"load atomic i64, {counter} {scope} acquire, align 8", "i64")
        with out.only_if(out.compare("icmp ult", arrivals, goal), repeat_from=head):
            count = out.binary("add", out.read(polls), index(1))
            out.do(f"store {count}, {polls[0]}")
            with out.only_if(out.compare("icmp ugt", count, index(MAX_POLLS))):
                out.call_void("llvm.trap")
    sync_block(out)


class Relaunching:
    """Makes the kernel resumable. Create this before emitting the steps, and `finish` it after.

    Args:
        point: The address of the word that says where the thread resumes: 0 at the start, and
            `FINISHED` at the end.
        saved: The address at which the thread saves its variables between launches.
        variables: Each variable's address and LLVM type.
    """

    def __init__(
        self,
        out: Writer,
        point: Register,
        saved: Register,
        variables: Sequence[tuple[Register, str]],
    ) -> None:
        self._out, self._point, self._saved, self._variables = out, point, saved, variables
        self._resume, self._suspend, start = out.label(), out.label(), out.label()
        self._points = [start]
        out.do(f"br label %{self._resume}\n{start}:")

    def wait(self) -> None:
        out, point = self._out, self._out.label()
        out.do(f"store i32 {len(self._points)}, {self._point}")
        out.do(f"br label %{self._suspend}\n{point}:")
        self._points.append(point)

    def finish(self) -> None:
        out, end = self._out, self._out.label()
        out.do(f"store i32 {FINISHED}, {self._point}")
        out.do(f"br label %{end}\n{self._resume}:")
        point = out.let(f"load i32, {self._point}", "i32")
        with out.only_if(out.compare("icmp sgt", point, Register("0", "i32"))):
            self._copy(saves=False)
        cases = " ".join(f"i32 {i}, label %{label}" for i, label in enumerate(self._points))
        out.do(f"switch {point}, label %{end} [{cases}]\n{self._suspend}:")
        self._copy(saves=True)
        out.do(f"br label %{end}\n{end}:")

    def _copy(self, saves: bool) -> None:
        out, record = self._out, f"{{ {', '.join(llvm_type for _, llvm_type in self._variables)} }}"
        for i, (variable, llvm_type) in enumerate(self._variables):
            field = out.address(record, self._saved, index(0), Register(str(i), "i32"))
            source, target = (variable, field) if saves else (field, variable)
            out.do(f"store {out.let(f'load {llvm_type}, {source}', llvm_type)}, {target}")
