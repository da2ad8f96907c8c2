"""A scan whose batch axes go last under `vmap`.

`vmap` lays a batch of runs out as (runs, N), so that every sum over experts is a slow
horizontal reduction. As (N, runs), each run has a SIMD lane of its own, which is about three
times as fast on a CPU. `vmap(in_axes=-1)` does not keep that layout, because its rules for
broadcasting move the batch to the front. So the loop's body is re-evaluated here with two
rules replaced, and any policy gets the layout without being written for it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Literal

Step = Callable[[Any, Any, Any], tuple[Any, Any]]

_ELEMENTWISE = frozenset(
    ["add", "add_any", "and", "atan2", "clamp", "div", "eq", "ge", "gt", "le", "lt", "max", "min", "mul", "ne", "or", "pow", "rem", "select_n", "sub", "xor"]
)
# Primitives that only wrap a computation, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def plain_scan(step: Step, parameters: Any, carry: Any, xs: Any) -> tuple[Any, Any]:
    """`lax.scan` of `step(parameters, carry, x)`."""
    return lax.scan(partial(step, parameters), carry, xs)


def lane_scan(step: Step, parameters: Any, carry: Any, xs: Any) -> tuple[Any, Any]:
    """`plain_scan`, with the axis of each enclosing `vmap` last; the outermost is contiguous.

    `step` may not close over traced values, and the result cannot be differentiated.
    """
    scan = custom_vmap(partial(plain_scan, step))

    @scan.def_vmap
    def scan_in_lanes(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        parameters, carry, xs = _move_batch(arguments, tuple(batched), 0, -1)
        first = jax.tree.map(lambda x: x[0], xs)
        while True:  # Batch only as much of the carry as the step makes differ between lanes.
            lane_step = _in_lanes(step, tuple(batched), size)
            carry_batched, ys_batched = _batched_outputs(lane_step, parameters, carry, first)
            widened = jax.tree.map(lambda a, b: a or b, batched[1], carry_batched)
            if jax.tree.leaves(widened) == jax.tree.leaves(batched[1]):
                break
            carry = _widen(carry, batched[1], widened, size)
            batched = [batched[0], widened, batched[2]]

        def body(*arguments: Any) -> tuple[Any, Any]:
            (carry, ys), _ = lane_step(*arguments)
            return _widen(carry, carry_batched, widened, size), ys

        out_batched = (widened, ys_batched)
        return _move_batch(lane_scan(body, parameters, carry, xs), out_batched, -1, 0), out_batched

    return scan(parameters, carry, xs)


class _Value(NamedTuple):
    array: Any
    batched: bool


def _move_batch(tree: Any, batched: Any, source: int, destination: int) -> Any:
    return jax.tree.map(
        lambda x, b: jnp.moveaxis(x, source, destination) if b else x, tree, batched
    )


def _widen(tree: Any, batched: Any, wanted: Any, size: int) -> Any:
    def widen(x: Any, has: bool, wants: bool) -> Any:
        return _spread(_Value(x, has), jnp.shape(x), size) if wants and not has else x

    return jax.tree.map(widen, tree, batched, wanted)


def _batched_outputs(lane_step: Callable[..., Any], *arguments: Any) -> Any:
    found = []
    jax.eval_shape(lambda *arguments: found.append(lane_step(*arguments)[1]), *arguments)
    return found[0]


def _in_lanes(function: Callable[..., Any], batched: Any, size: int) -> Callable[..., Any]:
    """Map `function` over last axes. The result also tells which outputs are batched."""

    def mapped(*arguments: Any) -> tuple[Any, Any]:
        one_lane = jax.tree.map(lambda x, b: x[..., 0] if b else x, arguments, batched)
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*one_lane)
        inputs = map(_Value, jax.tree.leaves(arguments), jax.tree.leaves(batched))
        arrays, flags = zip(*_evaluate(jaxpr, list(inputs), size), strict=True)
        structure = jax.tree.structure(shapes)
        return jax.tree.unflatten(structure, arrays), jax.tree.unflatten(structure, flags)

    return mapped


def _evaluate(closed: Any, inputs: Sequence[_Value], size: int) -> list[_Value]:
    jaxpr = getattr(closed, "jaxpr", closed)
    constants = [_Value(constant, False) for constant in getattr(closed, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: Sequence[Any]) -> list[_Value]:
        return [_Value(v.val, False) if isinstance(v, Literal) else known[v] for v in variables]

    for equation in jaxpr.eqns:
        results = _apply(equation, read(equation.invars), size)
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _apply(equation: Any, operands: list[_Value], size: int) -> list[_Value]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in _CALLS:
        return _evaluate(params[_CALLS[primitive.name]], operands, size)

    def bind(*arrays: Any) -> list[Any]:
        result = primitive.bind(*arrays, **params)
        return result if primitive.multiple_results else [result]

    arrays = [operand.array for operand in operands]
    if not any(operand.batched for operand in operands):
        return [_Value(result, False) for result in bind(*arrays)]
    if primitive.name in _ELEMENTWISE:
        shape = equation.outvars[0].aval.shape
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
