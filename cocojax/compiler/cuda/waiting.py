"""The two ways in which the blocks of a team wait for each other.

Blocks that are sure to be resident together count their arrivals in memory. Otherwise the kernel
ends at each barrier, and its next launch resumes there. Each way has a `control` buffer, which
holds zeros before the first launch.
"""

from collections.abc import Sequence

from cocojax.compiler.cuda.threads import sync_block
from cocojax.compiler.emit.writer import Register, Writer, index

# Each look at the counter takes about half a microsecond, so a block gives up after some seconds.
MOST_LOOKS = 2**24
# A team's counter has a cache line to itself.
COUNTER_WORDS = 32
FINISHED = -1


def wait_for_blocks(out: Writer, counter: Register, blocks: int, thread: Register) -> None:
    """One thread of each block arrives and waits. If a block never comes, the launch fails."""
    scope = 'syncscope("device")'
    with out.only_if(out.compare("icmp eq", thread, index(0))):
        out.do(f"fence {scope} acq_rel")
        before = out.let(f"atomicrmw add {counter}, i64 1 {scope} monotonic", "i64")
        passed = out.binary("sub", before, out.binary("urem", before, index(blocks)))
        goal, looks = out.binary("add", passed, index(blocks)), out.variable(index(0))
        head = out.head()
        arrivals = out.let(f"load atomic i64, {counter} {scope} acquire, align 8", "i64")
        with out.only_if(out.compare("icmp ult", arrivals, goal), repeat_from=head):
            count = out.binary("add", out.read(looks), index(1))
            out.do(f"store {count}, {looks[0]}")
            with out.only_if(out.compare("icmp ugt", count, index(MOST_LOOKS))):
                out.call_void("llvm.trap")
    sync_block(out)


class Relaunching:
    """Makes the kernel resumable. Create it just before the kernel's steps, and `finish` it after.

    Args:
        point: The address of the thread's word that says where it is to resume: 0 at the start,
            and `FINISHED` at the end.
        saved: That of the memory in which the thread keeps its variables between launches.
        variables: Each one's address and type.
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
        out, record = self._out, f"{{ {', '.join(kind for _, kind in self._variables)} }}"
        for place, (variable, kind) in enumerate(self._variables):
            field = out.address(record, self._saved, index(0), Register(str(place), "i32"))
            source, target = (variable, field) if saves else (field, variable)
            out.do(f"store {out.let(f'load {kind}, {source}', kind)}, {target}")
