"""Walking a jaxpr with one's own rule for each primitive. Custom derivatives are dropped."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min", "clamp"}
ELEMENTWISE |= {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "select_n"}
ELEMENTWISE |= {"shift_left", "shift_right_logical", "shift_right_arithmetic"}
# Primitives that only wrap a computation, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


class Value(NamedTuple):
    """An operand or a result. If it is `batched`, it is in the interpreter's own layout."""

    array: Any
    batched: bool


def evaluate(
    closed: Any, inputs: Sequence[Value], apply: Callable[[JaxprEqn, list[Value]], list[Value]]
) -> list[Value]:
    """Evaluate a jaxpr and those that it calls, with `apply` in place of each primitive."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [Value(constant, False) for constant in getattr(closed, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[Value]:
        return [Value(v.val, False) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if called := CALLS.get(equation.primitive.name):
            results = evaluate(equation.params[called], operands, apply)
        else:
            results = apply(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """At any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def operations(jaxpr: Jaxpr) -> set[str]:
    return {equation.primitive.name for equation in equations(jaxpr)}


def scan_counts(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands it holds fixed, and how many it carries."""
    if (parts := params.get("ft_in")) is None:
        return params["num_consts"], params["num_carry"]
    held, carries, _ = parts.unpack()  # As jax 0.12 gives them.
    return len(held), len(carries)


def has_loop(jaxpr: Jaxpr) -> bool:
    return not operations(jaxpr).isdisjoint({"while", "scan"})


def shape_of(variable: Var | Literal) -> tuple[int, ...]:
    return cast(jax.core.ShapedArray, variable.aval).shape
