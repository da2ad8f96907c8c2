"""Emits a `Program` as one GPU kernel, in LLVM assembly."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from cocojax.compiler.cuda.layout import SCRATCH, Layout, Runs, buffer
from cocojax.compiler.cuda.plan import planned
from cocojax.compiler.cuda.sharing import with_barriers
from cocojax.compiler.cuda.storage import ALIGNMENT, aligned
from cocojax.compiler.cuda.teams import MAX_IN_REGISTERS, Gpu, Team
from cocojax.compiler.cuda.threads import Threads
from cocojax.compiler.cuda.waiting import COUNTER_WORDS, Relaunching, wait_for_blocks
from cocojax.compiler.emit.function import Barrier, Function, Planned
from cocojax.compiler.emit.instructions import from_library, intrinsic, lane_by_lane
from cocojax.compiler.emit.memory import Memory
from cocojax.compiler.emit.writer import Register, Writer, index
from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.nodes import LARGE
from cocojax.compiler.graph.program import Program

# A kernel's parameters may take 4 KiB.
_MAX_POINTERS = 512
_CONTROL = Register("%control", "ptr")

_SPECIAL = {
    "rem": partial(from_library, "fmod"),  # LLVM's frem is not exact on a GPU.
    "exp2_approximate": partial(lane_by_lane, "llvm.nvvm.ex2.approx.ftz.f"),
    # Unlike the CPU's versions, these pick the same signed zero in either order of operands.
    "reduce_min": partial(intrinsic, "minimum"),
    "reduce_max": partial(intrinsic, "maximum"),
}


class Kernel(NamedTuple):
    """The GPU kernel `play`, and how to launch it.

    Its results are the `written` buffers, the scratch and the control words. Its operands are the
    `read` buffers, and then the initial values of the `aliased` results.

    Attributes:
        read: The indices in the `Program` of the buffers that the kernel only reads.
        written: The indices of the buffers that it writes. An argument among them is updated in
            place, and has every axis of runs.
        aliased: The indices of the kernel's results that are also its operands.
        is_relaunched: Whether to launch it repeatedly, until every control word is
            `waiting.FINISHED`.
    """

    text: str
    team: Team
    blocks: int
    threads: int
    read: list[int]
    written: list[int]
    aliased: list[int]
    scratch_bytes: int
    control_words: int
    is_relaunched: bool

    @classmethod
    def of(cls, program: Program, runs: Runs, team: Team, gpu: Gpu) -> "Kernel":
        # A carry that does not fit in registers stays in its buffer.
        most = max(LARGE, team.size * MAX_IN_REGISTERS)
        steps = planned(program.steps(lambda shape: math.prod(shape) > most), team)
        layout = Layout.of(steps, runs.total, team, gpu)
        read, written = layout.storage.read, layout.storage.written
        in_place = {i: x.detail for i, x in enumerate(written) if x.detail < program.arguments}
        every_axis = dict.fromkeys(in_place.values(), (True,) * len(runs.sizes))
        out = Writer(_SPECIAL, library_prefix="__nv_")
        _write_body(out, steps, layout, runs._replace(axes={**runs.axes, **every_axis}))

        results, threads = (
            [*map(buffer, written), SCRATCH, _CONTROL],
            layout.blocks * layout.threads,
        )
        scratch_bytes = layout.slots * layout.team_bytes
        if layout.is_relaunched:
            aliased, control_words = list(range(len(results))), threads
            scratch_bytes += threads * _saved_bytes(layout)
        elif team.blocks > 1:
            aliased, control_words = [*in_place, len(results) - 1], layout.slots * COUNTER_WORDS
        else:
            aliased, control_words = [*in_place], 1
        unused = (Register(f"%given{i}", "ptr") for i in aliased)
        return cls(
            _module(out, [*map(buffer, read), *unused, *results], layout.threads),
            team,
            layout.blocks,
            layout.threads,
            [node.detail for node in read],
            [node.detail for node in written],
            aliased,
            max(scratch_bytes, ALIGNMENT),
            control_words,
            layout.is_relaunched,
        )


def _module(out: Writer, pointers: Sequence[Register], threads: int) -> str:
    if len(pointers) > _MAX_POINTERS:
        raise Declined(f"{len(pointers)} arrays, where a GPU's kernel takes {_MAX_POINTERS}")
    parameters = ", ".join(f"ptr align {ALIGNMENT} {each.name}" for each in pointers)
    # These bounds let ptxas use as many registers as still allow one block to be resident.
    bounds = f'"nvvm.reqntid"="{threads}" "nvvm.minctasm"="1"'
    head = f"define ptx_kernel void @play({parameters}) {bounds} {{"
    return "\n".join([*out.declarations, head, *out.entry, *out.body, "ret void", "}"])


def _write_body(out: Writer, steps: Sequence[Planned], layout: Layout, runs: Runs) -> None:
    team, at = layout.team, layout.position(out)
    steps = with_barriers(steps, layout.storage.shared, team)
    if layout.slots < runs.total and team.size > 1:  # The team's next run reuses its memory.
        steps.append(Barrier())
    with _for_each_run(out, at.slot, layout.slots, runs.total) as run:
        places = layout.places(out, at, runs, run)
        memory = Memory(out, places.__getitem__)
        counter = out.address(f"[{COUNTER_WORDS} x i32]", _CONTROL, at.slot)
        wait = partial(wait_for_blocks, out, counter, team.blocks, at.thread)
        threads = Threads(out, memory, team, at, wait)
        if not layout.is_relaunched:
            Function(out, memory, threads).write(steps)
            return
        saves = out.address("i8", SCRATCH, index(layout.slots * layout.team_bytes))
        variables = [(each.start, each.local_type) for each in places.values() if each.local_type]
        relaunching = Relaunching(
            out,
            point=out.address("i32", _CONTROL, at.number),
            saved=out.address(f"[{_saved_bytes(layout)} x i8]", saves, at.number),
            variables=[(threads.half[0], "i64"), *variables],
        )
        threads.wait_for_blocks = relaunching.wait
        Function(out, memory, threads).write(steps)
        relaunching.finish()


@contextlib.contextmanager
def _for_each_run(out: Writer, slot: Register, slots: int, runs: int) -> Iterator[Register]:
    with out.only_if(out.compare("icmp ult", slot, index(slots))):
        if slots == runs:
            yield slot
        else:
            with out.for_range(slot, index(runs + slots - 1), slots) as run:
                yield run


def _saved_bytes(layout: Layout) -> int:
    """An upper bound on the size of the variables that a thread saves between launches."""
    local = layout.storage.local
    return ALIGNMENT + sum(aligned(math.prod(local[x]) * x.dtype.itemsize) for x in local)
