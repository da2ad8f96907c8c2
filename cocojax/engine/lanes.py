"""A scan whose batch axes go last under `vmap`.

`vmap` lays a batch of runs out as (runs, N), so that every sum over experts is a slow
horizontal reduction. As (N, runs), each run has a SIMD lane of its own, which is about three
times as fast on a CPU. `vmap(in_axes=-1)` does not keep that layout, because its rules for
broadcasting move the batch to the front. So the loop's body is re-evaluated here with two
rules replaced, and any policy gets the layout without being written for it.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn, Literal, Var

from cocojax.pytree import PyTree, T

# From the parameters, the carry and one input to the next carry and one output.
Step = Callable[[Any, T, Any], tuple[T, PyTree]]

_ELEMENTWISE = {"add", "add_any", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min", "clamp"}
_ELEMENTWISE |= {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "select_n"}
_ELEMENTWISE |= {"shift_left", "shift_right_logical", "shift_right_arithmetic"}
# Primitives that only wrap a computation, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def plain_scan(step: Step[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
    """`lax.scan` of `step(parameters, carry, x)`."""
    return lax.scan(partial(step, parameters), carry, xs)


def lean_scan(step: Step[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
    """`plain_scan`, whose gradient keeps only the carry: a round is quicker to redo than store."""
    return plain_scan(jax.checkpoint(step, prevent_cse=False), parameters, carry, xs)


def lane_scan(step: Step[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
    """`plain_scan`, with the axis of each enclosing `vmap` last; the outermost is contiguous.

    `step` may not close over traced values, and the result cannot be differentiated.
    """
    scan = custom_vmap(partial(plain_scan, step))

    @scan.def_vmap
    def scan_in_lanes(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        parameters, carry, xs = _move_batch(arguments, tuple(batched), 0, -1)
        one_lane = jax.tree.map(lambda x, b: x[0] if b else x, arguments, tuple(batched))
        first = jax.tree.map(lambda x: x[0], one_lane[2])
        jaxpr, shapes = jax.make_jaxpr(step, return_shape=True)(*one_lane[:2], first)
        rebuild = partial(jax.tree.unflatten, jax.tree.structure(shapes))

        # Batch only as much of the carry as the step makes differ between lanes.
        carried = batched[1]
        while True:
            flags = jax.tree.leaves((batched[0], carried, batched[2]))
            reached = _evaluate(jaxpr, [_Value(None, flag) for flag in flags], _reach)
            produced, emitted = rebuild([value.batched for value in reached])
            if not any(map(operator.gt, jax.tree.leaves(produced), jax.tree.leaves(carried))):
                break
            carried = jax.tree.map(operator.or_, carried, produced)

        def lane_step(*arguments: PyTree) -> tuple[PyTree, PyTree]:
            inputs = list(map(_Value, jax.tree.leaves(arguments), flags))
            outputs = _evaluate(jaxpr, inputs, partial(_apply, size=size))
            carry, ys = rebuild([value.array for value in outputs])
            return _widen(carry, produced, carried, size), ys

        results = lane_scan(lane_step, parameters, _widen(carry, batched[1], carried, size), xs)
        return _move_batch(results, (carried, emitted), -1, 0), (carried, emitted)

    return scan(parameters, carry, xs)


class _Value(NamedTuple):
    array: Any
    batched: bool


def _move_batch(tree: T, batched: PyTree, source: int, destination: int) -> T:
    move = partial(jnp.moveaxis, source=source, destination=destination)
    return jax.tree.map(lambda x, b: move(x) if b else x, tree, batched)


def _widen(tree: T, batched: PyTree, wanted: PyTree, size: int) -> T:
    def widen(x: jax.Array, has: bool, wants: bool) -> jax.Array:
        return _spread(_Value(x, has), jnp.shape(x), size) if wants and not has else x

    return jax.tree.map(widen, tree, batched, wanted)


def _evaluate(
    closed: Any, inputs: Sequence[_Value], apply: Callable[[JaxprEqn, list[_Value]], list[_Value]]
) -> list[_Value]:
    """Walk a jaxpr and those that it calls, with `apply` standing for each primitive."""
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [_Value(constant, False) for constant in getattr(closed, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Sequence[Var | Literal]) -> list[_Value]:
        return [_Value(v.val, False) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if called := _CALLS.get(equation.primitive.name):
            results = _evaluate(equation.params[called], operands, apply)
        else:
            results = apply(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _reach(equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    """Only whether the results are batched."""
    return [_Value(None, any(operand.batched for operand in operands))] * len(equation.outvars)


def _apply(equation: JaxprEqn, operands: list[_Value], size: int) -> list[_Value]:
    primitive, params = equation.primitive, equation.params

    def bind(*arrays: jax.Array) -> list[jax.Array]:
        result = primitive.bind(*arrays, **params)
        return result if primitive.multiple_results else [result]

    arrays = [operand.array for operand in operands]
    if not any(operand.batched for operand in operands):
        return [_Value(result, False) for result in bind(*arrays)]
    if primitive.name in _ELEMENTWISE:
        shape = cast(jax.core.ShapedArray, equation.outvars[0].aval).shape
        results = bind(*(_spread(operand, shape, size) for operand in operands))
    elif primitive.name == "broadcast_in_dim":
        results = [_spread(operands[0], params["shape"], size, params["broadcast_dimensions"])]
    else:
        axes = tuple(jnp.ndim(value.array) - 1 if value.batched else None for value in operands)
        results = jax.vmap(bind, in_axes=axes, out_axes=-1)(*arrays)
    return [_Value(result, True) for result in results]


def _spread(
    value: _Value, shape: Sequence[int], size: int, axes: Sequence[int] | None = None
) -> jax.Array:
    """Broadcast to (*shape, lanes), with the value's own axes going to `axes`."""
    if axes is None:
        axes = range(jnp.ndim(value.array) - value.batched)
    lane_axis = [len(shape)] if value.batched else []
    return lax.broadcast_in_dim(value.array, (*shape, size), (*axes, *lane_axis))
