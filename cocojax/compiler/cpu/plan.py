"""Plans how a CPU's threads share one run, and how each pass is vectorised.

Every thread executes the whole kernel. A large pass is divided among them by strips, and writes to
shared memory. Each thread computes its own copy of everything else.
"""

import math
from collections.abc import Sequence

from cocojax.compiler.emit.division import Divided, Division
from cocojax.compiler.emit.function import Barrier, Looped, Planned
from cocojax.compiler.emit.nests import powers_of_two
from cocojax.compiler.graph.nodes import LARGE, MAX_LANES, Node, Shape, owner, strips
from cocojax.compiler.graph.passes import Pass, Repeat, passes_in

# With up to 16 nodes and 2 reductions, 16 SIMD registers allow vectors that are 4 registers wide.
_FEW_NODES, _FEW_TOTALS = 16, 2

Steps = Sequence[Pass | Repeat]


def is_shared(node: Node) -> bool:
    """Whether all threads use a single copy of the node."""
    node = owner(node)
    return node.op == "buffer" or (node.op != "filled" and _is_shared_out(node.space))


def max_threads(steps: Steps) -> int:
    """The most threads that the kernel can use: the most strips in a large pass inside a loop.

    That is 1 if there is no such pass, or if any large pass has no strips or stores an unshared
    node, or if part of a shared node is overwritten, which another thread might still be reading.
    """
    large = [step for step in passes_in(steps) if math.prod(step.space) >= LARGE]
    in_rounds = passes_in([step for step in steps if isinstance(step, Repeat)])
    if not all(_is_shared_out(x.space) and all(map(is_shared, x.stored)) for x in large):
        return 1
    if any(x.op == "put" and is_shared(x) for step in passes_in(steps) for x in step.stored):
        return 1
    cuts = (strips(step.space) for step in in_rounds if _is_shared_out(step.space))
    return max((cut.number for cut in cuts if cut), default=1)


def planned(steps: Steps, register_bytes: int, in_team: bool) -> list[Planned]:
    """The steps with their divisions, and with barriers if several threads run them."""
    plan: list[Planned] = []
    for step in steps:
        if isinstance(step, Repeat):
            plan.append(Looped(step.loop, planned(step.steps, register_bytes, in_team)))
            # Every thread must have read the arguments before any of them is overwritten.
            plan += [Barrier()] * (in_team and step.loop.body.depth == 1 and bool(step.loop.length))
        else:
            division = _division(step, register_bytes, in_team)
            barrier = [Barrier()] * division.shares_strips
            plan += [*barrier, Divided(step, division), *barrier]
    return plan


def _is_shared_out(space: Shape) -> bool:
    return math.prod(space) >= LARGE and strips(space) is not None


def _division(step: Pass, register_bytes: int, in_team: bool) -> Division:
    space, last, cut = step.space, len(step.space) - 1, strips(step.space)
    reductions = [node for node in step.nodes if node.op == "reduce"]
    # A vector of several registers hides latency, as long as the pass does not run out of them.
    is_crowded = len(step.nodes) > _FEW_NODES or len(reductions) > _FEW_TOTALS
    vector_bytes = register_bytes * (2 if is_crowded else 4)
    width = vector_bytes // max(4, *(node.dtype.itemsize for node in step.nodes))
    width = min([width, *(powers_of_two(length)[0] for length in space[-1:])])

    order = tuple(range(len(space)))
    along_last = any(last in node.detail.axes for node in reductions)
    if reductions and not along_last and space[-1] <= MAX_LANES:
        # So each run's totals stay in registers: the axes of every sum are the innermost loops.
        is_summed = [all(axis in node.detail.axes for node in reductions) for axis in order]
        order = (last, *sorted(order[:-1], key=is_summed.__getitem__))
    looped = tuple(
        axis != last or length >= 2 * width or bool(cut and cut.axis == axis)
        for axis, length in enumerate(space)
    )
    shares_strips = in_team and _is_shared_out(space)
    return Division(order, width, (1,) * len(space), looped, 1, cut, shares_strips)
