"""Finds which of a jaxpr's outputs may differ between runs, given which of its inputs do."""

import functools
import operator
from collections.abc import Sequence

from cocojax.jax_internals.core import ClosedJaxpr, JaxprEqn
from cocojax.jax_internals.jaxprs import Value, evaluate, scan_counts

FUSED_SCAN = "cocojax_fused_scan"


def varying(jaxpr: ClosedJaxpr, inputs: Sequence[bool]) -> list[bool]:
    """Whether each output may differ between runs.

    An equation's results are taken to depend on all its operands, unless it is a scan.
    """
    if not any(inputs):
        return [False] * len(jaxpr.out_avals)
    return list(_varying(jaxpr, tuple(inputs)))


def varying_in_loop(
    body: ClosedJaxpr,
    consts: Sequence[bool],
    carries: Sequence[bool],
    rows: Sequence[bool] = (),
) -> tuple[list[bool], list[bool]]:
    """Whether each carry, and each other output of a loop's body, may ever differ between runs."""
    carries = list(carries)
    while True:
        outputs = varying(body, [*consts, *carries, *rows])
        if (wider := list(map(operator.or_, carries, outputs))) == carries:
            return carries, outputs[len(carries) :]
        carries = wider


@functools.lru_cache(maxsize=256)
def _varying(jaxpr: ClosedJaxpr, inputs: tuple[bool, ...]) -> list[bool]:
    def apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name, params, flags = equation.primitive.name, equation.params, [x[1] for x in operands]
        if name == FUSED_SCAN and not params["batches"]:
            carried, emitted = params["step"].varying(flags)
        elif name == "scan":
            consts, count = scan_counts(params)
            parts = flags[:consts], flags[consts : consts + count], flags[consts + count :]
            carried, emitted = varying_in_loop(params["jaxpr"], *parts)
        else:
            return [Value(None, any(flags))] * len(equation.outvars)
        return [Value(None, flag) for flag in carried + emitted]

    return [each.batched for each in evaluate(jaxpr, [Value(None, x) for x in inputs], apply)]
