"""A scan of a step as a whole kernel: its buffers, and what it stores in them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cocojax.backends.fused.nodes import LARGE, Access, Node, Region
from cocojax.backends.fused.rules.control import scan
from cocojax.backends.fused.step import Step
from cocojax.backends.fused.translation import Scope, check_type
from cocojax.backends.fused.views import INDEX, View, squeezed, store


class Program(NamedTuple):
    """The kernel's arguments are the step's inputs and then the number of rounds.

    Its results are the carries, each in the very buffer that it came in, and then the outputs. A
    kernel `on_gpu` writes those only at its end, so they may lie elsewhere. An
    array that differs between runs has them as its last axis.

    Attributes:
        results: The nodes that fill those results.
    """

    root: Region
    results: list[Node]
    arguments: int

    @classmethod
    def of(cls, step: Step, varies: Sequence[bool], lanes: int, on_gpu: bool = False) -> "Program":
        """Every carry that comes to differ between runs must be marked in `varies`."""
        root, kinds = Region(lanes=lanes, has_denormals=on_gpu), step.operand_types
        for kind in kinds:
            check_type(kind)

        def buffer(place: int, shape: Sequence[int], dtype: np.dtype, differs: bool) -> View:
            extents = squeezed((*shape, lanes if differs else 1))
            view = View.of(Node("buffer", (), extents, dtype, root, place), tuple(shape), differs)
            return view.restrided(shape, view.strides)

        inputs = [buffer(i, kind.shape, kind.dtype, varies[i]) for i, kind in enumerate(kinds)]
        rounds, (carried, emitted) = buffer(len(kinds), (), INDEX, False), step.varying(varies)
        parts = step.parted(inputs)
        found: Any = scan(Scope(root), step.jaxpr, parts, rounds, step.length, carried)

        results = []
        for first, last, differs in zip(parts[1], found[0], carried, strict=True):
            if last != first and last.size:
                results.append(store(last, root, differs, first.node.whole))
                if last.node.size >= LARGE and not on_gpu:  # It stays put, to save the memory.
                    last.node.home.node.home = first.node.whole
        for place, (stack, differs) in enumerate(zip(found[1], emitted, strict=True)):
            whole = buffer(len(kinds) + 1 + step.carries + place, stack.shape, stack.dtype, differs)
            stack.node.home = Access(whole.node) if stack.size else None
            results.append(stack.node)
        return cls(root, results, len(kinds) + 1)
