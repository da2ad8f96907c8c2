"""Reading, building and evaluating jaxprs, in the same way on every supported version of jax."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, cast

import jax
from jax.extend import source_info_util
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params
from jax.interpreters import partial_eval as pe

from cocojax.jax_internals.core import (
    JAXPR_HOLDS_CONSTS,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
    Var,
)
from cocojax.jax_internals.settings import settings_of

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

# Loops, and the primitives that are loops once they are written in simpler ones.
_LOOPS = {"while", "scan", "sort", "top_k", "random_gamma", "random_poisson", "igamma", "igammac"}
_LOOPS |= {"cholesky", "lu", "eigh", "triangular_solve", "custom_linear_solve"}
_LOOPS |= {"igamma_grad_a", "regularized_incomplete_beta"}

AnyJaxpr = Jaxpr | ClosedJaxpr


def body_of(jaxpr: AnyJaxpr) -> Any:
    """The `Jaxpr` that has its variables and equations."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else cast(Any, jaxpr).jaxpr


def consts_of(jaxpr: AnyJaxpr) -> Sequence[Any]:
    return jaxpr.consts if isinstance(jaxpr, ClosedJaxpr) else ()


def with_consts(jaxpr: AnyJaxpr, consts: Sequence[Any]) -> ClosedJaxpr:
    """The same equations, with these values for their constants."""
    body = body_of(jaxpr)
    return body.with_consts(consts) if JAXPR_HOLDS_CONSTS else ClosedJaxpr(body, consts)


def without_consts(jaxpr: ClosedJaxpr) -> Jaxpr:
    """The same equations, holding no values. `call` supplies those."""
    return body_of(with_consts(jaxpr, [])) if JAXPR_HOLDS_CONSTS else body_of(jaxpr)


def with_equations(jaxpr: AnyJaxpr, eqns: list[JaxprEqn]) -> AnyJaxpr:
    """The same inputs, constants and outputs, with other equations between them."""
    body = body_of(jaxpr).replace(eqns=eqns)
    return body if isinstance(jaxpr, Jaxpr) else with_consts(body, consts_of(jaxpr))


def as_function(jaxpr: ClosedJaxpr) -> Callable[..., list[jax.Array]]:
    return jaxpr_as_fun(jaxpr)


def call(jaxpr: AnyJaxpr, consts: Sequence[Any], *inputs: Any) -> list[jax.Array]:
    """Evaluate a jaxpr with other values for its constants."""
    return jax.core.eval_jaxpr(body_of(jaxpr), consts, *inputs)


def bind(equation: JaxprEqn, *operands: Any, params: Mapping[str, Any] | None = None) -> list[Any]:
    """Apply an equation's primitive to new operands, under the settings that it was traced with."""
    primitive = equation.primitive
    with settings_of(equation):
        given = primitive.get_bind_params(dict(equation.params if params is None else params))
        results = primitive.bind(*operands, **given)
    return list(results) if primitive.multiple_results else [results]


def without_dead_code(
    jaxpr: ClosedJaxpr, used_outputs: Sequence[bool], kept_inputs: bool | Sequence[bool]
) -> tuple[ClosedJaxpr, list[bool]]:
    """The jaxpr of just those outputs, and which inputs it still has."""
    needed, used_inputs = pe.dce_jaxpr(body_of(jaxpr), used_outputs, instantiate=kept_inputs)
    return with_consts(needed, jaxpr.consts), used_inputs


class Value(NamedTuple):
    """An operand or a result. If it is `batched`, it is in the interpreter's own layout."""

    array: Any
    batched: bool


def evaluate(
    jaxpr: AnyJaxpr, inputs: Sequence[Value], apply: Callable[[JaxprEqn, list[Value]], list[Value]]
) -> list[Value]:
    """Evaluate a jaxpr and those that it calls, with `apply` in place of each primitive.

    Custom derivative rules are dropped.
    """
    body, constants = body_of(jaxpr), [Value(constant, False) for constant in consts_of(jaxpr)]
    known = dict(zip([*body.constvars, *body.invars], [*constants, *inputs], strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[Value]:
        return [Value(v.val, False) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in body.eqns:
        operands = read(equation.invars)
        if called := CALLS.get(equation.primitive.name):
            results = evaluate(equation.params[called], operands, apply)
        else:
            results = apply(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(body.outvars)


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The jaxprs among its parameters, such as a loop's body."""
    return jaxprs_in_params(equation.params)


def equations(jaxpr: AnyJaxpr) -> Iterator[JaxprEqn]:
    """Its equations at any depth."""
    for equation in body_of(jaxpr).eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations(inner)


def operations(jaxpr: AnyJaxpr) -> set[str]:
    """The names of its primitives, at any depth."""
    return {equation.primitive.name for equation in equations(jaxpr)}


def scan_counts(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carries."""
    if (parts := params.get("ft_in")) is None:
        return params["num_consts"], params["num_carry"]
    consts, carries, _ = parts.unpack()  # As jax 0.12 gives them.
    return len(consts), len(carries)


def has_loop(jaxpr: AnyJaxpr) -> bool:
    return not operations(jaxpr).isdisjoint(_LOOPS)


def shape_of(variable: Var | Literal) -> tuple[int, ...]:
    return cast(ShapedArray, variable.aval).shape


def source_line(equation: JaxprEqn) -> str:
    """The file, line and function of the user's code that made the equation."""
    return source_info_util.summarize(equation.source_info)


def source_function(jaxpr: AnyJaxpr) -> tuple[str, str]:
    """The name and the file of the function that was traced. Either may be empty."""
    info = body_of(jaxpr).debug_info
    return info.func_name or "", info.func_filename or ""
