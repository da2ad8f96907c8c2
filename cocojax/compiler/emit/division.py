"""How a pass is divided into loops, vectors and the shares of a team's members.

A team is the threads that play one run together. A target decides each pass's `Division`, and
`nests.py` writes the loops that follow from it.
"""

import math
from typing import NamedTuple

from cocojax.compiler.graph.nodes import Shape, Strips
from cocojax.compiler.graph.passes import Pass

# For each axis of an array: how many members take turns along it, how far apart their numbers
# are, and how many neighbouring entries each takes at a time.
Dealing = tuple[tuple[int, int, int], ...]


class Division(NamedTuple):
    """The plan of one pass.

    Attributes:
        order: The axes, from the outermost loop to the innermost.
        width: How many entries of the last axis make a vector.
        members: For each axis, how many members take its entries or vectors in turn. The members
            form a grid of this shape, and any beyond it are idle. With one member along every
            axis, each member of the team computes the whole pass for itself.
        looped: For each axis, whether it is a loop. Otherwise its turns are written out.
        together: How many turns of the innermost loop issue their loads at once.
        strips: A long axis that is cut into consecutive strips, each with its own partial sums.
        shares_strips: Whether each member takes only its own share of those strips.
    """

    order: tuple[int, ...]
    width: int
    members: Shape
    looped: tuple[bool, ...]
    together: int = 1
    strips: Strips | None = None
    shares_strips: bool = False

    @property
    def busy_members(self) -> int:
        return math.prod(self.members)

    @property
    def dealing(self) -> Dealing:
        last = len(self.members) - 1
        return tuple(
            (count, math.prod(self.members[axis + 1 :]), self.width if axis == last else 1)
            if count > 1
            else (1, 1, 1)
            for axis, count in enumerate(self.members)
        )


class Divided(NamedTuple):
    """A pass with its plan."""

    step: Pass
    division: Division


def share_of(shape: Shape, dealing: Dealing) -> Shape:
    """The shape of the most entries that one member takes of an array."""
    return tuple(
        width * -(-length // (members * width))
        for length, (members, _, width) in zip(shape, dealing, strict=True)
    )
