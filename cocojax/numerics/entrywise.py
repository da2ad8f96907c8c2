"""A function of a short vector, written out entry by entry.

Each entry may then be an array of points, and entries broadcast. So a user's function on a lattice
becomes what a built-in family is: arithmetic on the axes, with nothing stored for each point.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import Array, is_concrete
from cocojax.jax_internals.core import ClosedJaxpr, JaxprEqn, Literal, ShapedArray, Var
from cocojax.jax_internals.jaxprs import Value, bind, evaluate, shape_of

# The program grows with the entries, so a function that has more is left as it is.
_MOST_ENTRIES = 32
_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min", "clamp"}
_ELEMENTWISE |= {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "select_n"}
_ELEMENTWISE |= {"shift_left", "shift_right_logical", "shift_right_arithmetic"}
_UNARY = {"neg", "abs", "sign", "not", "square", "sqrt", "rsqrt", "integer_pow", "exp", "expm1"}
_UNARY |= {"log", "log1p", "logistic", "tanh", "sin", "cos", "convert_element_type", "copy"}
_UNARY |= {"is_finite", "stop_gradient", "ceil", "round", "bitcast_convert_type"}
_JOINS = {"reduce_sum": jnp.add, "reduce_max": jnp.maximum, "reduce_min": jnp.minimum}
_JOINS |= {"reduce_and": jnp.bitwise_and, "reduce_or": jnp.bitwise_or}
# The parameters that each of the other rules takes into account. With any other, it declines.
_HANDLED = dict.fromkeys(_JOINS, ("axes",)) | {
    "dot_general": ("dimension_numbers", "precision", "preferred_element_type"),
    "broadcast_in_dim": ("shape", "broadcast_dimensions"),
    "squeeze": ("dimensions",),
    "reshape": ("new_sizes", "dimensions"),
    "slice": ("start_indices", "limit_indices", "strides"),
    "transpose": ("permutation",),
    "concatenate": ("dimension",),
    "stack": ("axis",),
    "unstack": ("axis",),
}


class Unwritable(Exception):
    """The function has an array that is too large, or an operation that has no rule here."""


def at_entries(function: ClosedJaxpr, entries: Sequence[Array]) -> jax.Array:
    """The one number that it returns, for the vector of those entries."""
    if len(entries) > _MOST_ENTRIES:
        raise Unwritable
    vector = _table((len(entries),), lambda index: jnp.asarray(entries[index[0]], dtype=float))
    (result,) = evaluate(function, [Value(vector, True)], _apply)
    return result.array[()] if result.batched else jnp.asarray(result.array)


def _apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    if not any(operand.batched for operand in operands):
        return [Value(each, False) for each in bind(equation, *(x.array for x in operands))]
    if max(math.prod(shape_of(v)) for v in (*equation.invars, *equation.outvars)) > _MOST_ENTRIES:
        raise Unwritable
    results = _rule(equation, *map(_table_of, operands))
    results = results if equation.primitive.multiple_results else [results]
    return [Value(each, True) for each in results]


def _table_of(value: Value) -> np.ndarray:
    if value.batched:
        return value.array
    array = np.asarray(value.array) if is_concrete(value.array) else value.array
    return _table(array.shape, array.__getitem__)


def _rule(equation: JaxprEqn, *tables: np.ndarray) -> Any:
    name, params = equation.primitive.name, equation.params
    if not (tables and equation.outvars):
        raise Unwritable
    if name not in _ELEMENTWISE | _UNARY:  # Those are bound again, with all their parameters.
        for parameter, value in params.items():
            if value is not None and parameter not in _HANDLED.get(name, ()):
                raise Unwritable
    first, shape = tables[0], shape_of(equation.outvars[0])
    if name in _ELEMENTWISE | _UNARY:
        spread = np.broadcast_arrays(*tables)
        bind = functools.partial(equation.primitive.bind, **params)
        return _table(shape, lambda i: bind(*jnp.broadcast_arrays(*(t[i] for t in spread))))
    if name in _JOINS and first.size and not _is_narrow(equation):
        terms = _terms_last(first, params["axes"])
        return _table(shape, lambda index: functools.reduce(_JOINS[name], terms[index]))
    match name:
        case "dot_general" if first.size and _is_plain_product(equation):
            left, right = map(_terms_last, tables, params["dimension_numbers"][0])
            cut, dtype = left.ndim - 1, _dtype_of(equation.outvars[0])

            def product(index: tuple[int, ...]) -> jax.Array:
                pairs = zip(left[index[:cut]], right[index[cut:]], strict=True)
                terms = (jnp.asarray(a, dtype) * jnp.asarray(b, dtype) for a, b in pairs)
                return functools.reduce(jnp.add, terms)

            return _table(shape, product)
        case "broadcast_in_dim":
            added = [
                axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]
            ]
            return np.broadcast_to(np.expand_dims(first, tuple(added)), shape)
        case "squeeze" | "reshape" if not params.get("dimensions") or name == "squeeze":
            return first.reshape(shape)
        case "slice":
            strides = params["strides"] or [1] * first.ndim
            index: Any = *map(slice, params["start_indices"], params["limit_indices"], strides), ...
            return first[index]
        case "transpose":
            return first.transpose(params["permutation"])
        case "concatenate":
            return np.concatenate(tables, params["dimension"])
        case "stack":
            return np.stack(tables, params["axis"])
        case "unstack":
            return [
                part.reshape(shape)
                for part in np.split(first, len(equation.outvars), params["axis"])
            ]
    raise Unwritable


def _is_plain_product(equation: JaxprEqn) -> bool:
    """With no batch axes, no algorithm of its own, and a result that loses none of its inputs."""
    result, *inputs = (_dtype_of(each) for each in (*equation.outvars, *equation.invars))
    widens = all(np.can_cast(dtype, result) for dtype in inputs) and not _is_narrow(equation)
    is_usual = isinstance(equation.params["precision"], tuple | None)
    return widens and is_usual and not equation.params["dimension_numbers"][1][0]


def _is_narrow(equation: JaxprEqn) -> bool:
    """Whether its result is a float that XLA may sum in a wider one."""
    dtype = _dtype_of(equation.outvars[0])
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4


def _dtype_of(variable: Var | Literal) -> np.dtype:
    return cast(ShapedArray, variable.aval).dtype


def _terms_last(terms: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """With those axes joined in one, at the end."""
    moved = np.moveaxis(terms, tuple(axes), range(-len(axes), 0))
    return moved.reshape(*moved.shape[: terms.ndim - len(axes)], -1)


def _table(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], jax.Array]) -> np.ndarray:
    """A NumPy array whose entries are JAX's."""
    table = np.empty(shape, object)
    for index in np.ndindex(shape):
        table[index] = entry(index)
    return table
