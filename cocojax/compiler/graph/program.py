"""A scan of a step as a whole kernel: its buffers, and what it stores in them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.locality import keep_local
from cocojax.compiler.graph.nodes import Access, Node, Region, Shape, owner, squeezed
from cocojax.compiler.graph.passes import Pass, Repeat, scheduled
from cocojax.compiler.graph.rewrites import drop_barriers, rewrite
from cocojax.compiler.graph.rules.control import scan
from cocojax.compiler.graph.translation import Scope, check_type
from cocojax.compiler.graph.views import INDEX, View, constant, store
from cocojax.compiler.scan.step import Step


class Carried(NamedTuple):
    """A carry that changes: the buffer that it comes in, and the store of its last value."""

    first: Node
    last: Node


class Program(NamedTuple):
    """The kernel's arguments are the step's inputs and then the number of turns.

    Its results are the carries and then the outputs. It does not write a carry that never changes.
    An array that differs between the runs in its lanes has them as its last axis.

    Attributes:
        results: The nodes that fill those results.
    """

    root: Region
    results: list[Node]
    arguments: int
    carried: list[Carried]

    @classmethod
    def of(cls, step: Step, varies: Sequence[bool], lanes: int, on_gpu: bool = False) -> "Program":
        """Every carry that comes to differ between runs must be marked in `varies`."""
        root, kinds = Region(lanes=lanes, on_gpu=on_gpu), step.operand_types
        for kind in kinds:
            check_type(kind)

        def buffer(place: int, shape: Sequence[int], dtype: np.dtype, differs: bool) -> View:
            extents = squeezed((*shape, lanes if differs else 1))
            view = View.of(Node("buffer", (), extents, dtype, root, place), tuple(shape), differs)
            return view.restrided(shape, view.strides)

        def result(place: int, model: View, differs: bool) -> Node:
            return buffer(len(kinds) + 1 + place, model.shape, model.dtype, differs).node

        inputs = [buffer(i, kind.shape, kind.dtype, varies[i]) for i, kind in enumerate(kinds)]
        # On a CPU, scans of different lengths can share their machine code.
        turns = (
            constant(root, step.length, INDEX) if on_gpu else buffer(len(kinds), (), INDEX, False)
        )
        parts, (carries, emitted) = step.parted(inputs), step.varying(varies)
        found: Any = scan(Scope(root), step.jaxpr, parts, turns, step.length, carries)
        if step.is_optional and root.slow:
            raise Declined(root.slow[0])

        carried = [
            Carried(first.node, store(last, root, differs, result(place, last, differs).whole))
            for place, (first, last, differs) in enumerate(
                zip(parts[1], found[0], carries, strict=True)
            )
            if last != first and last.size
        ]
        results = [each.last for each in carried]
        for place, (stack, differs) in enumerate(zip(found[1], emitted, strict=True), step.carries):
            stack.node.home = Access(result(place, stack, differs)) if stack.size else None
            results.append(stack.node)
        rewrite(results)
        if on_gpu:
            keep_local(results)
        else:
            drop_barriers(results)
        return cls(root, results, len(kinds) + 1, carried)

    def steps(self, stays_in_place: Callable[[Shape], bool]) -> list[Pass | Repeat]:
        """The kernel's passes and loops. This changes the graph, so call it once.

        A carry that `stays_in_place` is updated in its argument's buffer, and is never copied. The
        caller must make that buffer the result's too.
        """
        for first, last in self.carried:
            if stays_in_place(first.shape):
                last.home = owner(last.args[0].node).home = first.whole
        return scheduled(self.root, self.results)
