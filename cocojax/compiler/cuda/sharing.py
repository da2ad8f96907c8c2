"""Finds the arrays that a team's threads read from each other, and inserts barriers for them."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from cocojax.compiler.cuda.plan import Exchange
from cocojax.compiler.cuda.teams import WARP, Team
from cocojax.compiler.emit.division import Distribution, Divided
from cocojax.compiler.emit.function import Barrier, Looped, Planned
from cocojax.compiler.graph.nodes import Access, Node, dense_strides, owner


class Use(NamedTuple):
    """A read or a write of a node's memory.

    Attributes:
        is_repeated: Whether every thread of the team does the whole read or write.
        distribution: How the entries are divided among threads, if only one thread touches each.
    """

    node: Node
    is_write: bool
    is_repeated: bool
    distribution: Distribution | None = None

    def conflicts_with(self, other: "Use") -> bool:
        """Whether a barrier must separate the two uses.

        Two writes never conflict: they fill different parts, or have the same distribution.
        """
        same_member = self.distribution is not None and self.distribution == other.distribution
        return self.node is other.node and self.is_write != other.is_write and not same_member


def uses_in(steps: Sequence[Planned]) -> Iterator[Use]:
    for step in steps:
        if isinstance(step, Divided):
            yield from _uses_in_pass(step)
        elif isinstance(step, Looped):
            yield Use(step.loop.iteration, is_write=True, is_repeated=True)
            yield from uses_in(step.steps)
        elif isinstance(step, Exchange):
            yield from (
                Use(owner(whole), is_write=True, is_repeated=True) for _, whole in step.pairs
            )


def exchanged_in(steps: Sequence[Planned]) -> Iterator[Node]:
    """The partial results and totals of all exchanges. Each thread has its own copy of these."""
    for step in steps:
        if isinstance(step, Looped):
            yield from exchanged_in(step.steps)
        elif isinstance(step, Exchange):
            yield from (owner(node) for pair in step.pairs for node in pair)


def with_barriers(steps: Sequence[Planned], shared: Collection[Node], team: Team) -> list[Planned]:
    """The steps, with a barrier between any two conflicting uses of a `shared` node."""

    def is_open(step: Planned) -> bool:
        """Whether a step does not synchronise: threads may be on both sides of it at once."""
        return not isinstance(step, Barrier) or (isinstance(step, Exchange) and team.size <= WARP)

    def inserted(steps: Sequence[Planned], pending: set[Use]) -> tuple[list[Planned], set[Use]]:
        """The steps with barriers, and the uses since the last. `pending` has the earlier uses."""
        plan: list[Planned] = []
        for step in steps:
            first = last = {use for use in uses_in([step]) if use.node in shared}
            if isinstance(step, Looped):  # A body may follow itself, or not run at all.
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
            zip(step.space, access.strides, division.distribution, strict=True),
        )
        walked = [axis for axis in axes if axis[1] or axis[2][0] > 1]
        lengths, strides, distribution = zip(*walked, strict=True) if walked else ((), (), ())
        is_whole = not (access.offset or is_shifted) and (lengths, strides) == (
            node.shape,
            dense_strides(node.shape),
        )
        return Use(
            node, is_write, is_repeated, distribution if is_whole and not is_repeated else None
        )

    yield from (use(access, False, is_shifted) for access, is_shifted in step.reads())
    yield from (use(node.home or node.whole, True) for node in step.stored)
    for node in step.nodes:
        if node.op == "reduce":
            own, axes = iter(dense_strides(node.shape)), node.detail.axes
            strides = tuple(0 if axis in axes else next(own) for axis in range(len(step.space)))
            yield use(Access(node, 0, strides), True)
