"""Lays out a launch: its blocks, the runs that each team of threads plays, and each address."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cocojax.compiler.cuda.storage import ALIGNMENT, Storage
from cocojax.compiler.cuda.teams import WARP, Gpu, Team
from cocojax.compiler.cuda.threads import Position, cell_bytes
from cocojax.compiler.emit.function import Planned
from cocojax.compiler.emit.memory import Placed
from cocojax.compiler.emit.writer import Register, Writer, element_of, index
from cocojax.compiler.graph.nodes import Node, dense_strides

# If the runs' scratch would exceed 512 MiB, each team plays several runs, one after another.
SCRATCH_BYTES = 2**29
# Any GPU gives a block 48 KiB of shared memory. Arrays take up to 32 KiB, and exchanges the rest.
_SHARED_BYTES = 2**15
# Small teams fill blocks of up to 128 threads, once every multiprocessor has a block.
_MAX_THREADS_OF_SMALL_TEAMS = 128

SCRATCH = Register("%scratch", "ptr")


class Runs(NamedTuple):
    """The runs of one launch, as a grid of `vmap` axes. They lead each buffer that has them.

    Attributes:
        order: The grid's axes, starting with the one along which neighbouring teams differ.
        axes: For each buffer of the `Program`, by its index, whether it has each of the grid's
            axes.
    """

    sizes: tuple[int, ...]
    order: Sequence[int]
    axes: Mapping[int, Sequence[bool]]

    @property
    def total(self) -> int:
        return math.prod(self.sizes)


class Layout(NamedTuple):
    """A launch of `blocks` blocks, with `threads` threads in each.

    Attributes:
        slots: The number of teams. A team's slot gives it its memory, and every `slots`-th run.
        is_relaunched: Whether the kernel ends and is launched again at each barrier, because a
            team's blocks may not all be resident at once.
    """

    team: Team
    storage: Storage
    threads: int
    blocks: int
    slots: int
    is_relaunched: bool

    @classmethod
    def of(cls, steps: Sequence[Planned], runs: int, team: Team, gpu: Gpu) -> "Layout":
        threads = team.threads
        if team.size <= WARP:
            to_fill = max(runs * team.size // gpu.multiprocessors, WARP)
            threads = min(1 << to_fill.bit_length() - 1, _MAX_THREADS_OF_SMALL_TEAMS)
        teams_in_block = threads // team.threads
        has_shared_memory = team.size > 1 and team.blocks == 1
        storage = Storage.of(steps, team, _SHARED_BYTES // teams_in_block * has_shared_memory)
        slots = runs
        if team.blocks == 1 and storage.scratch_bytes:
            slots = max(1, min(runs, SCRATCH_BYTES // storage.scratch_bytes))
        blocks = -(-slots // teams_in_block) * team.blocks
        are_resident = gpu.keeps_blocks_resident and blocks <= gpu.multiprocessors
        return cls(team, storage, threads, blocks, slots, team.blocks > 1 and not are_resident)

    @property
    def team_bytes(self) -> int:
        """The size of a team's scratch: its arrays, and then its blocks' cells for exchanges."""
        return self.storage.scratch_bytes + cell_bytes(self.team.blocks)

    def position(self, out: Writer) -> Position:
        """Emit the instructions that compute a thread's indices and its team's addresses."""
        thread = _special_register(out, "tid", self.threads)
        block = _special_register(out, "ctaid", self.blocks)
        first = out.binary("mul nuw nsw", block, index(self.threads))
        number = out.binary("add nuw nsw", first, thread)
        slot, member = (out.binary(op, number, index(self.team.size)) for op in ("udiv", "urem"))

        # The block's cells come first. An odd multiple of 16 bytes for each team then puts
        # neighbouring teams in different banks.
        cells = cell_bytes(self.team.threads // WARP)
        each = self.storage.block_bytes and self.storage.block_bytes | ALIGNMENT
        size = max(ALIGNMENT, cells + self.threads // self.team.threads * each)
        out.declare(f"@shared = internal addrspace(3) global [{size} x i8] undef, align 16")
        shared = out.let("addrspacecast ptr addrspace(3) @shared to ptr", "ptr")
        team_in_block = out.binary("udiv", thread, index(self.team.threads))
        scratch = out.address(f"[{self.team_bytes} x i8]", SCRATCH, slot)
        return Position(
            number=number,
            thread=thread,
            slot=slot,
            member=member,
            team_shared=out.address(
                f"[{each} x i8]", out.address("i8", shared, index(cells)), team_in_block
            ),
            team_scratch=scratch,
            warp_cells=shared,
            block_cells=out.address("i8", scratch, index(self.storage.scratch_bytes)),
        )

    def places(self, out: Writer, at: Position, runs: Runs, run: Register) -> dict[Node, Placed]:
        """Emit the instructions that compute each node's address, for the run numbered `run`."""
        storage, places = self.storage, {}
        is_leader = out.compare("icmp eq", at.member, index(0)) if self.team.size > 1 else None
        for node, shape in storage.local.items():
            llvm_type = f"[{math.prod(shape)} x {_element(node)}]"
            strides = dict(zip(dense_strides(node.shape), dense_strides(shape), strict=True))
            start = out.let(f"alloca {llvm_type}", "ptr", first=True)
            places[node] = Placed(start, 1, strides if shape != node.shape else None, llvm_type)
        for node, offset in storage.in_block.items():
            start = out.address("i8", at.team_shared, index(offset))
            places[node] = Placed(start, is_leader=is_leader)
        for node, offset in storage.in_scratch.items():
            if self.team.size > 1:
                start = out.address("i8", at.team_scratch, index(offset))
                places[node] = Placed(start, is_leader=is_leader)
            else:  # The runs' entries are interleaved, so that a warp's accesses coalesce.
                start = out.address("i8", SCRATCH, index(offset * self.slots))
                places[node] = Placed(out.address(_element(node), start, at.slot), self.slots)

        along = {}
        for axis in runs.order:
            size = index(runs.sizes[axis])
            along[axis], run = out.binary("urem", run, size), out.binary("udiv", run, size)
        for node in (*storage.read, *storage.written):
            row = index(0)
            for axis, has_axis in enumerate(runs.axes[node.detail]):
                if has_axis:
                    before = out.binary("mul", row, index(runs.sizes[axis]))
                    row = out.binary("add", before, along[axis])
            start = out.address(f"[{node.size} x {_element(node)}]", buffer(node), row)
            places[node] = Placed(start, is_leader=is_leader, is_constant=node in storage.read)
        return places


def buffer(node: Node) -> Register:
    """The kernel's parameter that points to a buffer."""
    return Register(f"%buffer{node.detail}", "ptr")


def _element(node: Node) -> str:
    return element_of(node.dtype, in_memory=True)


def _special_register(out: Writer, name: str, limit: int) -> Register:
    function = f"llvm.nvvm.read.ptx.sreg.{name}.x"
    out.declare(f"declare i32 @{function}()")
    return out.cast("zext", out.let(f"call range(i32 0, {limit}) i32 @{function}()", "i32"), "i64")
