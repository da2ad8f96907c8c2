"""Carrying out a float32 computation in float64, whatever JAX's setting.

The function is traced as it stands, so a user's code draws the same random numbers and takes the
same branches. Only when the trace is compiled is each float32 in it made a float64. An operation
with no rule here, such as a callback or a cast of bits, is still done in float32.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import PyTree, T, working_dtype
from cocojax.identity.arithmetic import widened
from cocojax.jax_internals.core import ClosedJaxpr, Jaxpr, JaxprEqn
from cocojax.jax_internals.jaxprs import Value, as_function, bind, body_of, call, evaluate
from cocojax.jax_internals.primitives import (
    Zero,
    define_rules,
    is_undefined_primal,
    lowering_of,
    new_primitive,
    public_primitives,
    zeros_like_aval,
)

IN_FLOAT64 = "cocojax_in_float64"
_NARROW, _WIDE = np.dtype(np.float32), np.dtype(np.float64)
# JAX's own operations mean the same in either precision, but for these.
_TIED_TO_FLOAT32 = {"bitcast_convert_type", "nextafter", "reduce_precision", "rng_uniform", "fft"}
_TIED_TO_FLOAT32 |= {"custom_lin", "device_put", "get", "swap"}
_WIDENED = {each.name for each in public_primitives().values()}
_WIDENED |= {"custom_vmap_call", "cocojax_fused_scan"}
_WIDENED -= _TIED_TO_FLOAT32


def in_float64(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, rounded to the working precision at the end."""
    if working_dtype() == _WIDE:
        return function(*arguments)
    with widened(True):
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    # What it closes over may be traced, so it is passed in too.
    inputs = traced.consts, *jax.tree.leaves(arguments)
    program = jax.make_jaxpr(partial(call, traced))(*inputs)
    results = _in_float64.bind(*jax.tree.leaves(inputs), program=program)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def run_widened(*inputs: jax.Array, program: ClosedJaxpr) -> list[jax.Array]:
    with jax.enable_x64(True):
        results = _widened(program, *inputs)
        return [_as(aval, result) for aval, result in zip(program.out_avals, results, strict=True)]


def _lowering(context: object, *inputs: Any, program: ClosedJaxpr) -> Any:
    with jax.enable_x64(True):
        return lowering_of(run_widened)(context, *inputs, program=program)


def _batching_rule(
    inputs: Sequence[jax.Array], axes: Sequence[int | None], program: ClosedJaxpr
) -> tuple[list[jax.Array], list[int]]:
    results = in_float64(jax.vmap(as_function(program), tuple(axes)), *inputs)
    return results, [0] * len(results)


def _jvp(
    inputs: Sequence[jax.Array], tangents: Sequence[Any], program: ClosedJaxpr
) -> tuple[list[jax.Array], list[Any]]:
    moving = {i: each for i, each in enumerate(tangents) if not isinstance(each, Zero)}
    function, point = _of_some(program, inputs), {i: inputs[i] for i in moving}
    changes = in_float64(lambda: jax.jvp(function, (point,), (moving,))[1])
    return _in_float64.bind(*inputs, program=program), changes


def _transpose(cotangents: Sequence[Any], *inputs: Any, program: ClosedJaxpr) -> list[Any]:
    linear = {i: each.aval for i, each in enumerate(inputs) if is_undefined_primal(each)}
    given = {i: each for i, each in enumerate(cotangents) if not isinstance(each, Zero)}
    if not given:
        return [None] * len(inputs)

    def asked_about(some: dict[int, jax.Array]) -> dict[int, jax.Array]:
        return {i: each for i, each in enumerate(_of_some(program, inputs)(some)) if i in given}

    def pulled_back() -> dict[int, jax.Array]:
        return jax.vjp(asked_about, jax.tree.map(zeros_like_aval, linear))[1](given)[0]

    return list(map(in_float64(pulled_back).get, range(len(inputs))))


def _of_some(program: ClosedJaxpr, inputs: Sequence[Any]) -> Callable[..., list[jax.Array]]:
    """As a function of a dictionary of some of its inputs, by their places."""
    return lambda some: as_function(program)(*(dict(enumerate(inputs)) | some).values())


_in_float64 = new_primitive(
    IN_FLOAT64,
    impl=run_widened,
    abstract_eval=lambda *_, program: program.out_avals,
    lowering=_lowering,
    effects=lambda program: program.effects,
)
define_rules(_in_float64, batching_rule=_batching_rule, jvp=_jvp, transpose=_transpose)


def _widened(program: ClosedJaxpr, *inputs: jax.Array) -> list[jax.Array]:
    results = evaluate(program, [Value(each, False) for each in inputs], _apply)
    outputs = body_of(program).outvars
    return [_wide(atom.aval, result.array) for atom, result in zip(outputs, results, strict=True)]


def _apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    params = equation.params
    avals = [atom.aval for atom in equation.invars]
    if widens := _can_widen(equation):
        params = {name: _wide_parameter(value) for name, value in params.items()}
    arrays = map(_wide if widens else _as, avals, (operand.array for operand in operands))
    return [Value(each, False) for each in bind(equation, *arrays, params=params)]


def _can_widen(equation: JaxprEqn) -> bool:
    """A product that names its algorithm, and complex numbers, stay as they are."""
    dtypes = [getattr(atom.aval, "dtype", _WIDE) for atom in (*equation.invars, *equation.outvars)]
    is_real = not any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes)
    is_usual = isinstance(equation.params.get("precision"), tuple | None)
    return equation.primitive.name in _WIDENED and is_real and is_usual


def _wide_parameter(value: Any) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        inputs = body_of(value).invars
        avals = [v.aval.update(dtype=_WIDE) if _is_narrow(v.aval) else v.aval for v in inputs]
        traced = jax.make_jaxpr(partial(_widened, value))(*avals)
        return traced if isinstance(value, ClosedJaxpr) else body_of(traced)
    if isinstance(value, tuple) and any(isinstance(each, ClosedJaxpr) for each in value):
        return getattr(value, "_make", tuple)(map(_wide_parameter, value))
    return _WIDE if isinstance(value, np.dtype) and value == _NARROW else value


def _wide(aval: Any, array: Any) -> Any:
    if not isinstance(array, jax.Array):
        array = _as(aval, array)
    return array.astype(_WIDE) if _is_narrow(aval) else array


def _as(aval: Any, array: Any) -> Any:
    """In its own dtype. Under x64, JAX would take a literal number for a wider one."""
    if not isinstance(array, jax.Array):
        return np.asarray(array, aval.dtype)
    return array.astype(_NARROW) if _is_narrow(aval) else array


def _is_narrow(aval: Any) -> bool:
    return getattr(aval, "dtype", None) == _NARROW
