"""Translates a whole scan to the graph of one kernel, with its argument and result buffers."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.locality import avoid_gathers, keep_local
from cocojax.compiler.graph.nodes import Access, Node, Region, Shape, owner, squeezed
from cocojax.compiler.graph.passes import Pass, Repeat, scheduled
from cocojax.compiler.graph.rewrites import drop_barriers, rewrite
from cocojax.compiler.graph.rules.control import scan
from cocojax.compiler.graph.translation import Scope, check_type
from cocojax.compiler.graph.views import INDEX, View, constant, store
from cocojax.compiler.scan.step import Step


class Carried(NamedTuple):
    """A carry that changes: its argument buffer, and the store of its final value."""

    first: Node
    last: Node


class Program(NamedTuple):
    """The graph of one kernel, which runs a scan.

    The kernel's arguments are the step's inputs and then the number of iterations. Its results are
    the carries and then the outputs. It does not write a carry that never changes. An array that
    differs between runs has the runs as its last axis.

    Attributes:
        results: The nodes that fill the result buffers.
        arguments: The number of argument buffers.
    """

    root: Region
    results: list[Node]
    arguments: int
    carried: list[Carried]

    @classmethod
    def of(cls, step: Step, varies: Sequence[bool], lanes: int, on_gpu: bool = False) -> "Program":
        """Translate a step. `varies` must mark each input that ever differs between runs."""
        root, avals = Region(lanes=lanes, on_gpu=on_gpu), step.operand_types
        for aval in avals:
            check_type(aval)

        def buffer(index: int, shape: Sequence[int], dtype: np.dtype, differs: bool) -> View:
            extents = squeezed((*shape, lanes if differs else 1))
            view = View.of(Node("buffer", (), extents, dtype, root, index), tuple(shape), differs)
            return view.restrided(shape, view.strides)

        def result(index: int, model: View, differs: bool) -> Node:
            return buffer(len(avals) + 1 + index, model.shape, model.dtype, differs).node

        inputs = [buffer(i, aval.shape, aval.dtype, varies[i]) for i, aval in enumerate(avals)]
        # On a CPU, scans of different lengths can share their machine code.
        iterations = (
            constant(root, step.length, INDEX) if on_gpu else buffer(len(avals), (), INDEX, False)
        )
        parts, (carries, emitted) = step.parted(inputs), step.varying(varies)
        found: Any = scan(Scope(root), step.jaxpr, parts, iterations, step.length, carries)
        if step.is_optional and root.slow:
            raise Declined(root.slow[0])

        carried = [
            Carried(first.node, store(last, root, differs, result(index, last, differs).whole))
            for index, (first, last, differs) in enumerate(
                zip(parts[1], found[0], carries, strict=True)
            )
            if last != first and last.size
        ]
        results = [each.last for each in carried]
        for index, (stack, differs) in enumerate(zip(found[1], emitted, strict=True), step.carries):
            stack.node.home = Access(result(index, stack, differs)) if stack.size else None
            results.append(stack.node)
        rewrite(results)
        if on_gpu:
            keep_local(results)
        else:
            drop_barriers(results)
            avoid_gathers(results)
        return cls(root, results, len(avals) + 1, carried)

    def steps(self, stays_in_place: Callable[[Shape], bool]) -> list[Pass | Repeat]:
        """The kernel's passes and loops. This changes the graph, so call it once.

        A carry that `stays_in_place` is updated in its argument's buffer, and is never copied,
        unless the loop has it transposed. The caller must make that buffer the result's too.
        """
        for first, last in self.carried:
            if stays_in_place(first.shape) and last.args[0].is_aligned(first.shape):
                last.home = owner(last.args[0].node).home = first.whole
        return scheduled(self.root, self.results)
