"""Making a loop of the graph. Scans, while loops and branches are all this one kind."""

from collections.abc import Sequence

from cocojax.compiler.graph.nodes import Access, Loop, Node, Region, squeezed
from cocojax.compiler.graph.views import INDEX, View, shifted, store


class OpenLoop:
    """A loop whose body is being written.

    Attributes:
        carries: The loop's state at the start of a turn.
    """

    def __init__(self, outside: Region, firsts: Sequence[View], varies: Sequence[bool]) -> None:
        """`varies` says which carries ever differ between runs."""
        self._outside, self._varies, self.body = outside, varies, Region(outside)
        self._turn = Node("turn", (), (), INDEX, self.body)
        self._firsts, self.carries = [], []
        for first, differs in zip(firsts, varies, strict=True):
            self._firsts.append(initial := store(first, outside, differs))
            carry = Node("carry", (), initial.shape, first.dtype, self.body)
            initial.home = carry.whole
            self.carries.append(View.of(carry, first.shape, differs))

    def row_of(self, rows: View) -> View:
        """This turn's row of an array that has one for each turn."""
        turn = View.of(self._turn, (), varies=False)
        return shifted(rows.row(0, 0), [(turn, rows.strides[0])])

    def close(
        self,
        nexts: Sequence[View],
        length: View | None = None,
        rows: Sequence[tuple[View, bool]] = (),
        room: int = 0,
    ) -> tuple[list[View], list[View]]:
        """The carries after the last turn, and each of `rows` stacked over the turns.

        Args:
            nexts: The carries at the end of a turn.
            length: The number of turns. With None, it runs while its first carry is true.
            rows: What a turn gives, and whether that differs between runs.
            room: How many rows to make room for, which is at least `length`.
        """
        changes = tuple(
            (carry.node, store(new, self.body, differs))
            for carry, new, differs in zip(self.carries, nexts, self._varies, strict=True)
            if new != carry
        )
        stores = tuple(store(row, self.body, differs) for row, differs in rows)
        turns = None if length is None else length.access(())
        loop = Loop(self.body, self._turn, turns, tuple(self._firsts), changes, stores)
        done = (Access(Node("loop", (), (), INDEX, self._outside, loop)),)

        lasts, stacks = [], []
        for carry, differs in zip(self.carries, self._varies, strict=True):
            last = Node("filled", done, carry.node.shape, carry.dtype, self._outside)
            last.home = carry.node.whole
            lasts.append(View.of(last, carry.shape, differs))
        for each, (row, differs) in zip(stores, rows, strict=True):
            stack = Node("filled", done, squeezed((room, *each.shape)), row.dtype, self._outside)
            each.home = Access(stack, 0, each.whole.strides)
            stacks.append(View.of(stack, (room, *row.shape), differs))
        return lasts, stacks
