"""Tracing the Python rule of a `custom_jvp`, a `custom_vjp` or a `custom_vmap`."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from cocojax.jax_internals.core import ClosedJaxpr, JaxprEqn, Var
from cocojax.jax_internals.jaxprs import body_of, call

# For each such primitive, the parameters that hold its rule as Python code.
PARAMETERS = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("bwd", "fwd_jaxpr_thunk", "out_trees"),
    "custom_vmap_call": ("rule",),
}
# Where JAX defines mathematical functions, whose rules call no code of a user's.
JAX_MATH = tuple(
    os.path.join(jax.__path__[0], "_src", *parts)
    for parts in [("nn", ""), ("numpy", ""), ("lax", "other.py"), ("scipy", "special.py")]
)


def rule_file(equation: JaxprEqn) -> str:
    """The file in which an equation's rule was written, or "" if JAX does not know."""
    return getattr(_rule_info(equation), "func_filename", None) or ""


def is_plain_relu(equation: JaxprEqn) -> bool:
    """Whether it is `jax.nn.relu`, untransformed and with JAX's own rule. False if unsure.

    `rule_file` cannot tell, since `defjvps` wraps that rule just as it wraps a user's.
    """
    try:
        thunk = _closure(equation.params["jvp_jaxpr_fun"].f)["fn"]
        rule = _closure(thunk)["jvp"]
        (slope,) = _closure(rule.f)["jvps"]
        is_relus = rule.f is vars(jax.nn.relu)["jvp"] and len(rule.transforms) == 1
        return is_relus and slope.__code__.co_filename.startswith(JAX_MATH)
    except (AttributeError, KeyError, TypeError, ValueError):
        return False


def origin(equation: JaxprEqn) -> tuple[str | None, ...]:
    """The names and lines of an equation's function and rule, as far as JAX knows them."""
    infos = _function(equation).debug_info, _rule_info(equation)
    return tuple(getattr(info, "func_src_info", None) for info in infos)


def traced(equation: JaxprEqn) -> ClosedJaxpr:
    """The trace of that one equation under the transformation for which it has a rule."""
    name, parameters = equation.primitive.name, equation.params
    inputs: list[Any] = [Var(atom.aval) for atom in equation.invars]
    alone = _function(equation).replace(
        constvars=[],
        invars=inputs,
        outvars=equation.outvars,
        eqns=[equation.replace(invars=inputs)],
    )
    # What the function closes over comes first, and its rule does not cover that.
    is_map = name == "custom_vmap_call"
    count = parameters["in_tree"].children()[0].num_leaves if is_map else parameters["num_consts"]

    def transformed(*values: jax.Array) -> object:
        def apply(*own: jax.Array) -> list[jax.Array]:
            return call(alone, [], *values[:count], *own)

        own = values[count:]
        if is_map:
            return jax.vmap(apply)(*(jax.lax.broadcast(value, [2]) for value in own))
        if name == "custom_jvp_call":
            return jax.jvp(apply, own, tuple(map(_as_tangent, own)))
        results, pull_back = jax.vjp(apply, *own)
        return results, pull_back(list(map(_as_tangent, results)))

    return jax.make_jaxpr(transformed)(*(variable.aval for variable in inputs))


def _closure(function: Any) -> dict[str, Any]:
    cells = (cell.cell_contents for cell in function.__closure__)
    return dict(zip(function.__code__.co_freevars, cells, strict=True))


def _function(equation: JaxprEqn) -> Any:
    return body_of(equation.params.get("call_jaxpr") or equation.params["call"])


def _rule_info(equation: JaxprEqn) -> object:
    return getattr(equation.params.get(PARAMETERS[equation.primitive.name][0]), "debug_info", None)


def _as_tangent(value: jax.Array) -> ArrayLike:
    is_continuous = jnp.issubdtype(value.dtype, jnp.inexact)
    return value if is_continuous else np.zeros(value.shape, jax.dtypes.float0)
