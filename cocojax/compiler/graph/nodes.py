"""The graph that a round becomes: arrays, the strides by which they are read, and loops.

No node has an axis of length 1, and none holds a broadcast. So two nodes of one shape can be
computed in one loop, and a value is computed once for all the entries and runs that share it.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cocojax.compiler.errors import Declined

Shape = tuple[int, ...]

# The operations that are not elementwise. Every other one is computed wherever it is read.
#   buffer    an argument or a result of the kernel; `detail` is its place
#   constant  one number, and table: several; `detail` is their bytes
#   carry     a loop's state, and turn: how often the loop has run
#   store     a copy of its operand into its `home`
#   filled    an array that its operands fill: the pieces of a concatenation, or a loop
#   reduce    `detail` is a `Reduction`, and loop: a `Loop`
GIVEN = frozenset({"buffer", "constant", "table", "carry", "turn"})
NOT_ELEMENTWISE = GIVEN | {"store", "filled", "reduce", "loop"}

# Offsets into an array are 32-bit integers.
_MOST_ENTRIES = 2**31 - 1
# The most runs that lie side by side.
MOST_LANES = 256
# Each thread that plays a run on a GPU computes an array of up to so many entries for itself.
SMALL = 16
# So many entries are worth sharing among cores, and a longer plain sum would lose digits.
LARGE = 2**16
_LONGEST_SUM, _LONGEST_VECTOR_SUM = 256, 8192


class Region:
    """The whole kernel, or the body of a loop. A node lies in the outermost one that it can.

    Attributes:
        lanes: How many runs are played side by side.
        slow: What the kernel can do, but XLA does faster.
        on_gpu: Whether the target is a GPU. It keeps denormal numbers, has an instruction for
            2^x, and divides a long sum among its threads without `strips`.
    """

    def __init__(
        self, parent: "Region | None" = None, lanes: int = 1, on_gpu: bool = False
    ) -> None:
        self.root: Region = parent.root if parent else self
        self.depth: int = parent.depth + 1 if parent else 0
        self.lanes: int = parent.lanes if parent else lanes
        self.slow: list[str] = parent.slow if parent else []
        self.on_gpu: bool = parent.on_gpu if parent else on_gpu
        self._known: dict[Hashable, Node] = {}

    def node(
        self, op: str, args: "tuple[Access, ...]", shape: Shape, dtype: np.dtype, detail: Any = None
    ) -> "Node":
        """Equal operations are one node."""
        key = op, args, shape, dtype, detail
        if key not in self._known:
            self._known[key] = Node(op, args, shape, dtype, self, detail)
        return self._known[key]


class Access(NamedTuple):
    """At index i of its reader, the entry of `node` at `offset` + ⟨i, `strides`⟩."""

    node: "Node"
    offset: int = 0
    strides: Shape = ()

    def is_aligned(self, space: Shape) -> bool:
        """Whether each index of the space reads that same index of the node."""
        return self.node.shape == space and not self.offset and self.strides == dense(space)


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """An array.

    Attributes:
        home: Where its entries lie, if that is within another node's memory.
    """

    op: str
    args: tuple[Access, ...]
    shape: Shape
    dtype: np.dtype
    region: Region
    detail: Any = None
    home: Access | None = None

    def __post_init__(self) -> None:
        # On a GPU, a rewrite may yet take an elementwise node apart.
        if self.op in NOT_ELEMENTWISE or not self.region.on_gpu:
            self.check_size()

    def check_size(self) -> None:
        if self.size > _MOST_ENTRIES:
            raise Declined(f"an array of {self.size} numbers")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def space(self) -> Shape:
        """The indices that computing it runs over."""
        return self.detail.space if self.op == "reduce" else self.shape

    @property
    def whole(self) -> Access:
        return Access(self, 0, dense(self.shape))


class Reduction(NamedTuple):
    """Combining entries by the elementwise `op`, over some `axes` of a `space`.

    If the space's `strips` cut one of those axes, the result has a first axis of strips.
    """

    op: str
    space: Shape
    axes: tuple[int, ...]


class Loop(NamedTuple):
    """A `body` that runs `length` times, or else while its first carry is true.

    Attributes:
        firsts: The stores, outside the body, that give the carries their first values.
        nexts: Each carry that changes, with the store of its next value.
        rows: Stores that fill one more row of their home in each turn.
    """

    body: Region
    turn: Node
    length: Access | None
    firsts: tuple[Node, ...]
    nexts: tuple[tuple[Node, Node], ...]
    rows: tuple[Node, ...]


class Strips(NamedTuple):
    """A long axis, cut up. Each strip is reduced by itself, on whichever core."""

    axis: int
    length: int
    number: int


def strips(space: Shape) -> Strips | None:
    """They depend on nothing but the shape, so no result depends on the number of cores."""
    if not space:
        return None
    is_long = space[-1] > _LONGEST_VECTOR_SUM or max(space[:-1], default=0) > _LONGEST_SUM
    if not (is_long or math.prod(space) >= LARGE):
        return None
    axis = next(axis for axis, n in enumerate(space) if 8 * n >= max(space))
    length = math.isqrt(space[axis])
    if axis == len(space) - 1:
        length = 64 * -(-length // 8)  # Whole vectors.
    number = -(-space[axis] // max(length, 1))
    return Strips(axis, length, number) if number > 1 and length > 1 else None


@functools.lru_cache(maxsize=1024)
def dense(shape: Shape) -> Shape:
    """The strides of an array in row-major order, with 0 for an axis of length 1."""
    strides, stride = [], 1
    for length in reversed(shape):
        strides.append(stride if length != 1 else 0)
        stride *= length
    return tuple(reversed(strides))


def squeezed(shape: Sequence[int]) -> Shape:
    return tuple(length for length in shape if length != 1)


def owner(node: Node) -> Node:
    """The node whose memory it lies in."""
    return owner(node.home.node) if node.home else node


def operands_of(node: Node) -> list[Node]:
    """Those of a loop are the stores that it makes and starts from."""
    if node.op != "loop":
        return [access.node for access in node.args]
    loop: Loop = node.detail
    length = [loop.length.node] if loop.length else []
    return [*length, *loop.firsts, *(new for _, new in loop.nexts), *loop.rows]


def needed(results: Sequence[Node]) -> list[Node]:
    """All that they depend on, each after its operands. This order keeps few values waiting."""
    found: dict[Node, None] = {}
    waiting = [(node, False) for node in reversed(results)]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            found[node] = None
        elif node not in found:
            waiting += [(node, True), *((x, False) for x in reversed(operands_of(node)))]
    return list(found)


def without_barrier(access: Access) -> Access:
    """The same read, from the operand of a barrier. The two nodes have the same layout."""
    node = access.node
    return access._replace(node=node.args[0].node) if node.op == "barrier" else access


def is_inline(reader: Node, access: Access) -> bool:
    """Whether the reader's own pass can compute that operand."""
    node = access.node
    if node.op in NOT_ELEMENTWISE or node.region is not reader.region:
        return False
    return access.is_aligned(reader.space) and not is_indexed(reader, access)


def is_indexed(reader: Node, access: Access) -> bool:
    return reader.op == "take" and access.node is reader.args[0].node
