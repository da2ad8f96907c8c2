"""Which arrays a team's members read from each other, and where they must wait for those."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from cocojax.compiler.cuda.plan import Exchange
from cocojax.compiler.cuda.teams import WARP, Team
from cocojax.compiler.emit.division import Dealing, Divided
from cocojax.compiler.emit.function import Barrier, Looped, Planned
from cocojax.compiler.graph.nodes import Access, Node, dense, owner


class Use(NamedTuple):
    """A read or a write of a node's memory.

    Attributes:
        is_repeated: Whether every member does all of it.
        dealing: How the node's entries are dealt out, if each is touched by just one member.
    """

    node: Node
    is_write: bool
    is_repeated: bool
    dealing: Dealing | None = None

    def conflicts_with(self, other: "Use") -> bool:
        """Two writes never do: they fill different parts, or deal their entries out alike."""
        same_member = self.dealing is not None and self.dealing == other.dealing
        return self.node is other.node and self.is_write != other.is_write and not same_member


def uses_in(steps: Sequence[Planned]) -> Iterator[Use]:
    for step in steps:
        if isinstance(step, Divided):
            yield from _uses_in_pass(step)
        elif isinstance(step, Looped):
            yield Use(step.loop.turn, is_write=True, is_repeated=True)
            yield from uses_in(step.steps)
        elif isinstance(step, Exchange):
            yield from (
                Use(owner(whole), is_write=True, is_repeated=True) for _, whole in step.pairs
            )


def exchanged_in(steps: Sequence[Planned]) -> Iterator[Node]:
    """The partial and whole results of exchanges. Each member has its own copy of those."""
    for step in steps:
        if isinstance(step, Looped):
            yield from exchanged_in(step.steps)
        elif isinstance(step, Exchange):
            yield from (owner(node) for pair in step.pairs for node in pair)


def with_barriers(steps: Sequence[Planned], shared: Collection[Node], team: Team) -> list[Planned]:
    """With a barrier between any two uses of a `shared` node that conflict."""

    def is_open(step: Planned) -> bool:
        """Whether members may be on both sides of it at once."""
        return not isinstance(step, Barrier) or (isinstance(step, Exchange) and team.size <= WARP)

    def inserted(steps: Sequence[Planned], pending: set[Use]) -> tuple[list[Planned], set[Use]]:
        """`pending` has the uses since the last barrier, before the steps and then after them."""
        plan: list[Planned] = []
        for step in steps:
            first = last = {use for use in uses_in([step]) if use.node in shared}
            if isinstance(step, Looped):  # A turn may follow another, and there may be none.
                body, last = inserted(*inserted(step.steps, set()))
                first &= set(uses_in(list(itertools.takewhile(is_open, body))))
                step = Looped(step.loop, body)
            if any(use.conflicts_with(earlier) for use in first for earlier in pending):
                plan.append(Barrier())
                pending = set()
            plan.append(step)
            pending = (pending if is_open(step) else set()) | last
        return plan, pending

    return inserted(steps, set())[0] if team.size > 1 else list(steps)


def _uses_in_pass(divided: Divided) -> Iterator[Use]:
    step, division = divided
    is_repeated = division.busy_members == 1

    def use(access: Access, is_write: bool, is_shifted: bool = False) -> Use:
        node, axes = (
            owner(access.node),
            zip(step.space, access.strides, division.dealing, strict=True),
        )
        walked = [axis for axis in axes if axis[1] or axis[2][0] > 1]
        lengths, strides, dealing = zip(*walked, strict=True) if walked else ((), (), ())
        is_whole = not (access.offset or is_shifted) and (lengths, strides) == (
            node.shape,
            dense(node.shape),
        )
        return Use(node, is_write, is_repeated, dealing if is_whole and not is_repeated else None)

    yield from (use(access, False, is_shifted) for access, is_shifted in step.reads())
    yield from (use(node.home or node.whole, True) for node in step.stored)
    for node in step.nodes:
        if node.op == "reduce":
            own, axes = iter(dense(node.shape)), node.detail.axes
            strides = tuple(0 if axis in axes else next(own) for axis in range(len(step.space)))
            yield use(Access(node, 0, strides), True)
