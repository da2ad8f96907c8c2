"""Which of a program's values may differ between runs, given which of its inputs do."""

import operator
from collections.abc import Sequence

from jax.extend.core import ClosedJaxpr, JaxprEqn

from cocojax.numerics.jaxprs import Value, evaluate


def varying(jaxpr: ClosedJaxpr, inputs: Sequence[bool]) -> list[bool]:
    """For each output. All of an operation's results are taken to depend on all its operands."""

    def apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        return [Value(None, any(each.batched for each in operands))] * len(equation.outvars)

    return [each.batched for each in evaluate(jaxpr, [Value(None, x) for x in inputs], apply)]


def varying_in_loop(
    body: ClosedJaxpr, held: Sequence[bool], carries: Sequence[bool], rows: Sequence[bool] = ()
) -> tuple[list[bool], list[bool]]:
    """For each carry, in any turn, and for each further output of the body."""
    carries = list(carries)
    while True:
        outputs = varying(body, [*held, *carries, *rows])
        if (wider := list(map(operator.or_, carries, outputs))) == carries:
            return carries, outputs[len(carries) :]
        carries = wider
