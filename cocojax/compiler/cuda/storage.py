"""Where each array of a run lies: in its threads' registers, in shared memory, or in scratch."""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

from cocojax.compiler.cuda.sharing import Use, exchanged_in, uses_in
from cocojax.compiler.cuda.teams import MOST_IN_REGISTERS, Team
from cocojax.compiler.emit.division import share_of
from cocojax.compiler.emit.function import Planned
from cocojax.compiler.graph.nodes import SMALL, Node, Shape

# What is not in registers is on a thread's stack, for which a GPU reserves room in every thread
# that it can hold. A thread that plays a run alone may keep larger arrays there.
_MOST_STACK_BYTES, _MOST_ENTRIES_ALONE = 2**13, 256
ALIGNMENT = 16


class Storage(NamedTuple):
    """The places of all nodes but constants. Offsets are in bytes, within one team's part.

    Attributes:
        local: The shape that each member has of a node: all of it, or its own share.
        in_block: The offset of a node that lies in the block's shared memory.
        in_scratch: That of a node in the device's memory.
        read: The kernel's buffers that it only reads.
        written: Those that it writes.
    """

    local: dict[Node, Shape]
    in_block: dict[Node, int]
    in_scratch: dict[Node, int]
    block_bytes: int
    scratch_bytes: int
    read: list[Node]
    written: list[Node]

    @classmethod
    def of(cls, steps: Sequence[Planned], team: Team, most_block_bytes: int) -> "Storage":
        """The smallest arrays get the fastest memory."""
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
            if share is not None and stack_bytes + own_bytes <= _MOST_STACK_BYTES:
                local[node], stack_bytes = share, stack_bytes + int(own_bytes)
            elif block_bytes + size <= most_block_bytes:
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
    """None if a member needs entries that another writes, or would have too many."""
    if all(use.is_repeated for use in uses if use.is_write):
        most = _MOST_ENTRIES_ALONE if team.size == 1 else MOST_IN_REGISTERS
        return node.shape if node.size <= most else None
    dealing, *others = {use.dealing for use in uses}
    if others or dealing is None:
        return None
    share = share_of(node.shape, dealing)
    return share if math.prod(share) <= MOST_IN_REGISTERS else None
