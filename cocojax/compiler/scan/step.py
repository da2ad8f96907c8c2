"""The body of a scan, as a jaxpr on plain arrays."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import jax

from cocojax.compiler.varying import varying_in_loop
from cocojax.jax_internals.core import ShapedArray
from cocojax.jax_internals.jaxprs import as_function, without_dead_code

# One for each operand, or for each result.
Flags = tuple[bool, ...]


class Step(NamedTuple):
    """The body of a scan: `(*held, *carries, *row of xs) -> (*carries, *row of ys)`.

    None of those arrays is a random key.

    Attributes:
        held: The number of operands that are the same in every iteration: a scan's `consts`.
        carries: The number of carries.
        length: The number of rows.
        largest: The shape of the largest array that changes from round to round.
        is_optional: Whether XLA may take the step without a warning, if the kernel declines it or
            would be slower. That holds for a derivative and a whole run, both of length 1.
    """

    jaxpr: Any
    held: int
    carries: int
    length: int
    largest: tuple[int, ...]
    is_optional: bool = False

    def parted(self, inputs: Sequence[Any]) -> tuple[Any, Any, Any]:
        """Split one item for each operand into those held, those carried and the rows."""
        last = self.held + self.carries
        return inputs[: self.held], inputs[self.held : last], inputs[last:]

    def varying(self, inputs: Sequence[bool]) -> tuple[list[bool], list[bool]]:
        """Which carries and which outputs may differ between runs."""
        return varying_in_loop(self.jaxpr, *self.parted(inputs))

    @property
    def operand_types(self) -> list[ShapedArray]:
        return self._with_rows(self.jaxpr.in_avals, self.held + self.carries)

    @property
    def result_types(self) -> list[ShapedArray]:
        return self._with_rows(self.jaxpr.out_avals, self.carries)

    def scan(self, *operands: jax.Array) -> list[jax.Array]:
        """The results by `lax.scan`. A gradient stores only each round's carry."""
        held, carries, xs = self.parted(operands)

        @functools.partial(jax.checkpoint, prevent_cse=False)
        def body(carries: Any, row: Any) -> Any:
            outputs = as_function(self.jaxpr)(*held, *carries, *row)
            return tuple(outputs[: self.carries]), outputs[self.carries :]

        carries, ys = jax.lax.scan(body, carries, xs, self.length)
        return [*carries, *ys]

    def _with_rows(self, avals: Sequence[Any], first: int) -> list[ShapedArray]:
        return [
            ShapedArray((self.length,) * (i >= first) + x.shape, x.dtype, x.weak_type)
            for i, x in enumerate(avals)
        ]


class Batch(NamedTuple):
    """One `vmap`: its size, and which operands have its axis."""

    size: int
    has_axis: tuple[bool, ...]

    def of_results(self, step: Step) -> list[bool]:
        """Which of the step's results have this batch's axis."""
        carried, emitted = step.varying(self.has_axis)
        return carried + emitted


class Target(Protocol):
    """What compiles a scan of a step, and calls it. Equal targets share their programs.

    Attributes:
        platforms: The platforms that it compiles for. On any other, XLA plays the scan.
    """

    platforms: ClassVar[tuple[str, ...]]

    def call(self, *operands: jax.Array, step: Step, batches: Sequence[Batch]) -> list[jax.Array]:
        """The scan's results. It raises `Declined` for what it cannot play."""


@functools.lru_cache(maxsize=64)
def pruned(step: Step, wanted: Flags) -> tuple[Step, Flags, Flags]:
    """The step without dead code, and which of the operands and results it still has."""
    carried, emitted = wanted[: step.carries], wanted[step.carries :]
    rows = len(step.jaxpr.in_avals) - step.held - step.carries
    while True:
        always = (False,) * step.held + carried + (False,) * rows
        jaxpr, used = without_dead_code(step.jaxpr, carried + emitted, always)
        held, needed, _ = step.parted(tuple(used))
        if needed == carried:
            break
        carried = needed
    if not all((*used, *emitted)):
        step = step._replace(jaxpr=jaxpr, held=sum(held), carries=sum(carried))
    return step, tuple(used), carried + emitted


def only(flags: Sequence[bool], items: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(itertools.compress(items, flags))
