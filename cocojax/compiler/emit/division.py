"""How a pass is divided into loops, vectors and the shares of a team's members.

A team is the threads that play one run together, and a member is one of those threads. A target
decides each pass's `Division`, and `nests.py` emits the loops that follow from it.
"""

import math
from typing import NamedTuple

from cocojax.compiler.graph.nodes import Shape, Strips
from cocojax.compiler.graph.passes import Pass

# A block-cyclic distribution of an array. For each axis: the number of members along it, the stride
# between their indices in the team, and the number of adjacent entries that each takes at a time.
Distribution = tuple[tuple[int, int, int], ...]


class Division(NamedTuple):
    """How one pass is looped over, vectorised and divided among a team's threads (its members).

    Attributes:
        order: The axes, from the outermost loop to the innermost.
        width: The number of entries of the last axis in one vector.
        members: For each axis, the number of members that take its entries or vectors round-robin.
            The members form a grid of this shape, and any beyond it are idle. With one member along
            every axis, each member of the team computes the whole pass for itself.
        looped: For each axis, whether it is a loop. Otherwise it is fully unrolled.
        unroll: The number of iterations of the innermost loop that issue their loads together.
        strips: A long axis that is cut into consecutive strips, each with its own partial sums.
        shares_strips: Whether each member takes only its own share of those strips.
    """

    order: tuple[int, ...]
    width: int
    members: Shape
    looped: tuple[bool, ...]
    unroll: int = 1
    strips: Strips | None = None
    shares_strips: bool = False

    @property
    def busy_members(self) -> int:
        return math.prod(self.members)

    @property
    def distribution(self) -> Distribution:
        last = len(self.members) - 1
        return tuple(
            (count, math.prod(self.members[axis + 1 :]), self.width if axis == last else 1)
            if count > 1
            else (1, 1, 1)
            for axis, count in enumerate(self.members)
        )


class Divided(NamedTuple):
    """A pass with its `Division`."""

    step: Pass
    division: Division


def share_of(shape: Shape, distribution: Distribution) -> Shape:
    """The shape of the largest share that one thread takes of an array."""
    return tuple(
        width * -(-length // (members * width))
        for length, (members, _, width) in zip(shape, distribution, strict=True)
    )
