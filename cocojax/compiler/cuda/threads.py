"""Emits a team's barriers and all-reduces (exchanges), in NVIDIA's instructions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from cocojax.compiler.cuda.plan import Exchange
from cocojax.compiler.cuda.teams import WARP, Team
from cocojax.compiler.emit.function import Barrier
from cocojax.compiler.emit.instructions import combined
from cocojax.compiler.emit.memory import Memory
from cocojax.compiler.emit.writer import Register, Writer, element_of, index, literal
from cocojax.compiler.graph.nodes import Access, Node
from cocojax.compiler.graph.views import identity_of

# One exchange through memory takes up to 16 terms, of up to 8 bytes each.
_MAX_TERMS = 16


def cell_bytes(writers: int) -> int:
    """The size of the cells through which `writers` warps or blocks exchange their terms.

    Exchanges alternate between two halves of this memory, so none needs a barrier after its reads.
    """
    return 2 * _MAX_TERMS * writers * 8 if writers > 1 else 0


class _Term(NamedTuple):
    """A partial result for one entry of the reduction `node`."""

    value: Register
    node: Node


class Position(NamedTuple):
    """A thread's indices, and the addresses of its team's memory.

    Attributes:
        number: The thread's index in the launch.
        thread: The thread's index in its block.
        slot: The team's index in the launch.
        member: The thread's index in its team.
        warp_cells: The shared memory through which the block's warps exchange terms.
        block_cells: The global memory through which the team's blocks exchange terms.
    """

    number: Register
    thread: Register
    slot: Register
    member: Register
    team_shared: Register
    team_scratch: Register
    warp_cells: Register
    block_cells: Register


class Threads:
    """Emits a team's barriers and exchanges. Create this before emitting the kernel's steps.

    Attributes:
        wait_for_blocks: Emits a wait for the team's other blocks, after a barrier within this
            block.
        half: The variable that says which half of the cells the last exchange used.
    """

    def __init__(
        self,
        out: Writer,
        memory: Memory,
        team: Team,
        at: Position,
        wait_for_blocks: Callable[[], None],
    ) -> None:
        self._out, self._memory, self._team, self._at = out, memory, team, at
        self.member, self.size, self.wait_for_blocks = at.member, index(team.size), wait_for_blocks
        self._lanes, self._lane = (
            min(team.threads, WARP),
            out.binary("urem", at.thread, index(WARP)),
        )
        first = out.cast("trunc", out.binary("and", self._lane, index(-self._lanes)), "i32")
        team_lanes = -1 if self._lanes == WARP else (1 << self._lanes) - 1
        self._mask = out.binary("shl", _word(team_lanes), first)
        self.half = out.variable(index(0))

    def synchronise(self, barrier: Barrier) -> None:
        if isinstance(barrier, Exchange):
            self._exchange(barrier)
        elif self._team.size <= WARP:
            self._out.call_void("llvm.nvvm.bar.warp.sync", self._mask)
        else:
            sync_block(self._out)
            if self._team.blocks > 1:
                self.wait_for_blocks()

    def _exchange(self, exchange: Exchange) -> None:
        out, memory = self._out, self._memory
        entries = [(*pair, entry) for pair in exchange.pairs for entry in range(pair[1].size)]
        for first in range(0, len(entries), _MAX_TERMS):
            batch, terms = entries[first : first + _MAX_TERMS], []
            is_busy = out.compare("icmp ult", self.member, index(exchange.busy_members))
            for partial, whole, entry in batch:
                value = memory.scalar(Access(partial, entry))
                value = out.cast("fptrunc", value, element_of(whole.dtype))
                terms.append(_Term(out.select(is_busy, value, _identity(whole)), whole))
            for total, (_, whole, entry) in zip(self._over_team(terms), batch, strict=True):
                memory.store(total.value, Access(whole, entry), ())

    def _over_team(self, terms: list[_Term]) -> list[_Term]:
        """All-reduce the terms over the team.

        The order is fixed and each step is commutative, so all threads get the same bits.
        """
        out, at, (threads, blocks) = self._out, self._at, self._team
        terms = self._over_lanes(terms, self._lanes)
        if self._team.size <= WARP:
            return terms
        out.do(f"store {out.binary('xor', out.read(self.half), index(1))}, {self.half[0]}")
        if threads > WARP:
            self._write_cells(terms, at.warp_cells, threads // WARP, at.thread, WARP)
        sync_block(out)
        if threads > WARP:
            terms = self._over_cells(terms, at.warp_cells, threads // WARP)
        if blocks > 1:
            self._write_cells(terms, at.block_cells, blocks, self.member, threads)
            self.wait_for_blocks()
            terms = self._over_cells(terms, at.block_cells, blocks)
        return terms

    def _over_lanes(self, terms: list[_Term], lanes: int) -> list[_Term]:
        for bit in range(lanes.bit_length() - 1):
            terms = [self._joined(term, self._shuffled(term.value, 1 << bit)) for term in terms]
        return terms

    def _write_cells(
        self, terms: Sequence[_Term], cells: Register, writers: int, number: Register, group: int
    ) -> None:
        """The first of each `group` threads, counted by `number`, stores the group's terms."""
        out = self._out
        is_first = out.compare("icmp eq", out.binary("urem", number, index(group)), index(0))
        with out.only_if(is_first):
            writer = out.binary("udiv", number, index(group))
            for term_index, term in enumerate(terms):
                out.do(f"store {term.value}, {self._cell(cells, writers, term_index, writer)}")

    def _over_cells(self, terms: Sequence[_Term], cells: Register, writers: int) -> list[_Term]:
        """Each warp loads all the cells, one for each lane at a time, and combines them."""
        out, lanes = self._out, min(WARP, 1 << (writers - 1).bit_length())
        lane, totals = out.binary("urem", self._lane, index(lanes)), []
        for term_index, (model, node) in enumerate(terms):
            total = None
            for first in range(0, writers, lanes):
                writer = out.binary("add", lane, index(first))
                exists = out.compare("icmp ult", writer, index(writers))
                cell = self._cell(cells, writers, term_index, out.select(exists, writer, index(0)))
                value = out.let(f"load {model.element}, {cell}", model.element)
                value = out.select(exists, value, _identity(node))
                total = self._joined(total, value) if total else _Term(value, node)
            totals.append(total)
        return self._over_lanes(totals, lanes)  # type: ignore[arg-type]

    def _cell(self, cells: Register, writers: int, term_index: int, writer: Register) -> Register:
        table = f"[{_MAX_TERMS} x [{writers} x i64]]"
        return self._out.address(table, cells, self._out.read(self.half), index(term_index), writer)

    def _joined(self, term: _Term, other: Register) -> _Term:
        node = term.node
        return _Term(combined(self._out, node.detail.op, term.value, other, node.dtype), node)

    def _shuffled(self, value: Register, distance: int) -> Register:
        """The value in the lane numbered this lane xor `distance`. A shuffle moves 32 bits."""
        out = self._out
        integer = {"float": "i32", "double": "i64"}.get(value.element, value.element)
        bits, found = out.cast("zext", out.cast("bitcast", value, integer), "i64"), index(0)
        for shift in (index(0), index(32))[: 1 + (integer == "i64")]:
            word = out.cast("trunc", out.binary("lshr", bits, shift), "i32")
            given = self._mask, word, _word(distance), _word(WARP - 1)
            word = out.call("llvm.nvvm.shfl.sync.bfly.i32", "i32", 1, *given)
            found = out.binary("or", found, out.binary("shl", out.cast("zext", word, "i64"), shift))
        return out.cast("bitcast", out.cast("trunc", found, integer), value.element)


def sync_block(out: Writer) -> None:
    out.call_void("llvm.nvvm.barrier0")


def _identity(node: Node) -> Register:
    return literal(identity_of(node.detail.op, node.dtype))


def _word(value: int) -> Register:
    return Register(str(value), "i32")
