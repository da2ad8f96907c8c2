"""The compiler's intermediate representation: array nodes, strided reads of them, and loops.

No node has an axis of length 1, and none stores a broadcast. So two nodes of one shape can be
computed in one loop, and a value is computed once for all the entries and runs that share it. A run
is one member of a `vmap` over the scan.
"""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cocojax.compiler.errors import Declined

Shape = tuple[int, ...]

# The operations that are not elementwise. Any other can be computed in its reader's pass.
#   buffer     an argument or a result of the kernel; `detail` is its index, arguments first
#   constant   one number; `detail` is its bytes
#   table      a constant array; `detail` is its bytes
#   carry      a loop's state
#   iteration  a loop's counter
#   store      a copy of its operand into its `home`
#   put        the same at a computed offset, its second operand, and after its third, a store
#   filled     an array that its operands write: pieces, a loop, or an array of an outer region
#   reduce     `detail` is a `Reduction`
#   loop       `detail` is a `Loop`
LEAVES = frozenset({"buffer", "constant", "table", "carry", "iteration"})
NOT_ELEMENTWISE = LEAVES | {"store", "put", "filled", "reduce", "loop"}

# Offsets into an array are 32-bit integers.
_MAX_ENTRIES = 2**31 - 1
# The most runs that one CPU kernel computes side by side.
MAX_LANES = 256
# On a GPU, each of a run's threads computes its own copy of an array of up to 16 entries.
SMALL = 16
# From 65,536 entries, a pass is worth sharing among cores, and a plain sum would lose digits.
LARGE = 2**16
# A plain sum also loses digits beyond 256 terms, or 8192 along the vectorised last axis.
_LONGEST_SUM, _LONGEST_VECTOR_SUM = 256, 8192


class Region:
    """The whole kernel, or the body of a loop. Loop-invariant nodes are hoisted out of a body.

    Attributes:
        lanes: The number of runs that are computed side by side, in SIMD lanes.
        slow: Descriptions of the operations found so far that XLA would run faster.
        on_gpu: Whether the target is a GPU. A GPU keeps denormal numbers, has an instruction for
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
        """Create a node in this region, or return the equal one that already exists."""
        key = op, args, shape, dtype, detail
        if key not in self._known:
            self._known[key] = Node(op, args, shape, dtype, self, detail)
        return self._known[key]


class Access(NamedTuple):
    """A strided read: at its index i, the reader gets the entry `offset` + ⟨i, `strides`⟩."""

    node: "Node"
    offset: int = 0
    strides: Shape = ()

    def is_aligned(self, space: Shape) -> bool:
        """Whether the node has the shape `space`, and each index reads the entry at that index."""
        return self.node.shape == space and not self.offset and self.strides == dense_strides(space)


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """An array, and the operation that computes it.

    Attributes:
        detail: The operation's static parameter. The comment on `LEAVES` lists most. For "fma" it
            says whether the product, and whether the addend, is negated.
        home: Where the entries are stored, if that is within another node's memory.
    """

    op: str
    args: tuple[Access, ...]
    shape: Shape
    dtype: np.dtype
    region: Region
    detail: Any = None
    home: Access | None = None

    def __post_init__(self) -> None:
        # On a GPU an elementwise node is checked later, since a rewrite may still remove it.
        if self.op in NOT_ELEMENTWISE or not self.region.on_gpu:
            self.check_size()

    def check_size(self) -> None:
        if self.size > _MAX_ENTRIES:
            raise Declined(f"an array of {self.size} numbers")

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def space(self) -> Shape:
        """The iteration space that computes the node: its shape, or that of a reduction's terms."""
        return self.detail.space if self.op == "reduce" else self.shape

    @property
    def whole(self) -> Access:
        """The read of all the node's entries, in row-major order."""
        return Access(self, 0, dense_strides(self.shape))


class Reduction(NamedTuple):
    """A reduction by the elementwise `op`, over some `axes` of an iteration `space`.

    If `strips(space)` cuts one of those axes, the result has a first axis of strips.
    """

    op: str
    space: Shape
    axes: tuple[int, ...]


class Loop(NamedTuple):
    """A `body` that runs `length` times or, with no `length`, while its first carry is true.

    Attributes:
        iteration: The loop's counter, which starts at 0.
        inits: The stores, outside the body, that give the carries their initial values.
        updates: Each carry that changes, with the store of its next value.
        rows: Stores that fill one more row of their home in each iteration.
    """

    body: Region
    iteration: Node
    length: Access | None
    inits: tuple[Node, ...]
    updates: tuple[tuple[Node, Node], ...]
    rows: tuple[Node, ...]


class Strips(NamedTuple):
    """A long `axis`, cut into `number` strips of `length` entries. Each is reduced separately."""

    axis: int
    length: int
    number: int


def strips(space: Shape) -> Strips | None:
    """How to cut a large iteration space into strips, or None if it needs none.

    The cut depends only on the shape, so no result depends on the number of cores.
    """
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
def dense_strides(shape: Shape) -> Shape:
    """The strides of an array in row-major order, with 0 for an axis of length 1."""
    strides, stride = [], 1
    for length in reversed(shape):
        strides.append(stride if length != 1 else 0)
        stride *= length
    return tuple(reversed(strides))


def squeezed(shape: Sequence[int]) -> Shape:
    return tuple(length for length in shape if length != 1)


def owner(node: Node) -> Node:
    """The node that owns the memory in which `node` is stored."""
    return owner(node.home.node) if node.home else node


def operands_of(node: Node) -> list[Node]:
    """The nodes that `node` depends on. For a loop, those are its length and all its stores."""
    if node.op != "loop":
        return [access.node for access in node.args]
    loop: Loop = node.detail
    length = [loop.length.node] if loop.length else []
    return [*length, *loop.inits, *(new for _, new in loop.updates), *loop.rows]


def topological_order(results: Sequence[Node]) -> list[Node]:
    """The results and all that they depend on, each after its operands.

    The search is depth first, which keeps few values live at once.
    """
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
    """The same read, bypassing an optimization barrier. A barrier has its operand's layout."""
    node = access.node
    return access._replace(node=node.args[0].node) if node.op == "barrier" else access


def is_inline(reader: Node, access: Access) -> bool:
    """Whether an operand can be computed in its reader's pass, without going through memory."""
    node = access.node
    if node.op in NOT_ELEMENTWISE or node.region is not reader.region:
        return False
    return access.is_aligned(reader.space) and not is_indexed(reader, access)


def is_indexed(reader: Node, access: Access) -> bool:
    """Whether the reader loads this operand at an address that is computed at run time."""
    return reader.op == "take" and access.node is reader.args[0].node
