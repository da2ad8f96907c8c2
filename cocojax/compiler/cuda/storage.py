"""Decides where each array of a run is stored: in registers, shared memory or global scratch."""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

from cocojax.compiler.cuda.sharing import Use, exchanged_in, uses_in
from cocojax.compiler.cuda.teams import MAX_IN_REGISTERS, Team
from cocojax.compiler.emit.division import share_of
from cocojax.compiler.emit.function import Planned
from cocojax.compiler.graph.nodes import SMALL, Node, Shape

# Local arrays spill to a thread's stack, which a GPU reserves for every thread that it can hold, so
# they are limited to 8 KiB. A thread that plays a run alone may keep arrays of 256 entries there.
_MAX_STACK_BYTES, _MAX_ENTRIES_ALONE = 2**13, 256
ALIGNMENT = 16


class Storage(NamedTuple):
    """Where each node but a constant is stored. Offsets are in bytes, within one team's memory.

    Attributes:
        local: For a node in a thread's own variables, the shape that each thread has: the whole
            node, or its share.
        in_block: The offset of each node in the block's shared memory.
        in_scratch: The offset of each node in the device's global memory.
        read: The buffers that the kernel only reads.
        written: The buffers that the kernel writes.
    """

    local: dict[Node, Shape]
    in_block: dict[Node, int]
    in_scratch: dict[Node, int]
    block_bytes: int
    scratch_bytes: int
    read: list[Node]
    written: list[Node]

    @classmethod
    def of(cls, steps: Sequence[Planned], team: Team, max_block_bytes: int) -> "Storage":
        """Assign the nodes to memory, giving the fastest to the smallest arrays."""
        uses: dict[Node, list[Use]] = collections.defaultdict(list)
        for use in uses_in(steps):
            uses[use.node].append(use)
        written = [x for x in uses if x.op == "buffer" and any(use.is_write for use in uses[x])]
        read = [x for x in uses if x.op == "buffer" and x not in written]
        local = {node: node.shape for node in exchanged_in(steps)}
        in_block: dict[Node, int] = {}
        in_scratch: dict[Node, int] = {}
        stack_bytes = block_bytes = scratch_bytes = 0
        others = (x for x in uses if x.op not in ("buffer", "constant", "table") and x not in local)
        for node in sorted(others, key=lambda node: node.size):
            share = _local_shape(node, uses[node], team)
            entries = math.inf if share is None else math.prod(share)
            own_bytes = entries * node.dtype.itemsize if entries > SMALL else 0
            size = aligned(node.size * node.dtype.itemsize)
            if share is not None and stack_bytes + own_bytes <= _MAX_STACK_BYTES:
                local[node], stack_bytes = share, stack_bytes + int(own_bytes)
            elif block_bytes + size <= max_block_bytes:
                in_block[node], block_bytes = block_bytes, block_bytes + size
            else:
                in_scratch[node], scratch_bytes = scratch_bytes, scratch_bytes + size
        return cls(local, in_block, in_scratch, block_bytes, scratch_bytes, read, written)

    @property
    def shared(self) -> set[Node]:
        """The nodes that change, and of which a team has only one copy."""
        return {*self.in_block, *self.in_scratch, *self.written}


def aligned(size: int) -> int:
    return size + -size % ALIGNMENT


def _local_shape(node: Node, uses: Sequence[Use], team: Team) -> Shape | None:
    """The shape that each thread keeps of a node, or None if the node cannot be thread-local.

    It cannot if one thread reads entries that another writes, or if a thread would have too many.
    """
    if all(use.is_repeated for use in uses if use.is_write):
        most = _MAX_ENTRIES_ALONE if team.size == 1 else MAX_IN_REGISTERS
        return node.shape if node.size <= most else None
    distribution, *others = {use.distribution for use in uses}
    if others or distribution is None:
        return None
    share = share_of(node.shape, distribution)
    return share if math.prod(share) <= MAX_IN_REGISTERS else None
