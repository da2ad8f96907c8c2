"""Builds a loop in the graph. Scans, while loops and costly branches all become such a loop."""

import dataclasses
from collections.abc import Sequence

from cocojax.compiler.graph.nodes import Access, Loop, Node, Region, squeezed
from cocojax.compiler.graph.views import INDEX, View, shifted, store


class OpenLoop:
    """A loop whose body is still being built.

    Attributes:
        carries: The loop's state at the start of an iteration.
    """

    def __init__(self, outside: Region, inits: Sequence[View], varies: Sequence[bool]) -> None:
        """Start from the carries `inits`. `varies` says which ever differ between runs."""
        self._outside, self._varies, self.body = outside, varies, Region(outside)
        self._iteration = Node("iteration", (), (), INDEX, self.body)
        self._inits, self.carries = [], []
        for first, differs in zip(inits, varies, strict=True):
            self._inits.append(initial := store(first, outside, differs, row_major=False))
            carry = Node("carry", (), initial.shape, first.dtype, self.body)
            initial.home = carry.whole
            self.carries.append(View.of(carry, first.shape, differs, row_major=False))

    def row_of(self, rows: View) -> View:
        """The current iteration's row of an array that has one row for each iteration."""
        iteration = View.of(self._iteration, (), varies=False)
        return shifted(rows.row(0, 0), [(iteration, rows.strides[0])])

    def close(
        self,
        updates: Sequence[View],
        length: View | None = None,
        rows: Sequence[tuple[View, bool]] = (),
        capacity: int = 0,
    ) -> tuple[list[View], list[View]]:
        """Finish the loop. Returns the final carries, and each of `rows` stacked over iterations.

        Args:
            updates: The carries at the end of an iteration.
            length: The number of iterations. With None, the loop runs while its first carry is
                true.
            rows: Each output of an iteration, and whether it differs between runs.
            capacity: The number of rows to allocate, which must be at least `length`.
        """
        changes = tuple(
            (carry.node, store(new, self.body, differs, row_major=False))
            for carry, new, differs in zip(self.carries, updates, self._varies, strict=True)
            if new != carry
        )
        stores = tuple(store(row, self.body, differs) for row, differs in rows)
        iterations = None if length is None else length.access(())
        loop = Loop(self.body, self._iteration, iterations, tuple(self._inits), changes, stores)
        done = (Access(Node("loop", (), (), INDEX, self._outside, loop)),)

        finals, stacks = [], []
        for carry in self.carries:
            last = Node("filled", done, carry.node.shape, carry.dtype, self._outside)
            last.home = carry.node.whole
            finals.append(dataclasses.replace(carry, node=last))
        for each, (row, differs) in zip(stores, rows, strict=True):
            stack = Node(
                "filled", done, squeezed((capacity, *each.shape)), row.dtype, self._outside
            )
            each.home = Access(stack, 0, each.whole.strides)
            stacks.append(View.of(stack, (capacity, *row.shape), differs))
        return finals, stacks
