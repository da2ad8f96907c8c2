"""The back end of a sweep on a CPU: each run has a SIMD lane of its own.

`vmap` lays a batch out as (runs, N), so that every sum over experts is a slow horizontal reduction.
The layout (N, runs) is about three times as fast. `vmap(in_axes=-1)` does not keep it, because its
rules for broadcasting move the batch to the front. So the step's jaxpr is evaluated here with those
rules replaced.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from cocojax.backends.interface import Backend
from cocojax.backends.xla.compiler import TunedForCpu
from cocojax.compiler.scan.tracing import StepFunction
from cocojax.compiler.varying import varying, varying_in_loop
from cocojax.core.pytree import PyTree, T
from cocojax.jax_internals.core import JaxprEqn
from cocojax.jax_internals.jaxprs import Value, evaluate, shape_of
from cocojax.numerics.entrywise import ELEMENTWISE


@dataclasses.dataclass(frozen=True)
class Lanes(TunedForCpu):
    """Keeps the axis of each enclosing `vmap` last. Its results cannot be differentiated.

    Attributes:
        draws_in_lanes: Whether to draw in that layout too, which pays if seeds fill the lanes.
    """

    draws_in_lanes: bool = False

    def scan(
        self, step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        return lane_scan(step, parameters, carry, xs)

    def draw(self, function: Callable[..., T], *arguments: PyTree) -> T:
        return (_in_lanes(function) if self.draws_in_lanes else function)(*arguments)


def lane_scan(step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
    """A scan with the axis of each enclosing `vmap` last. The outermost one is contiguous."""
    scan = custom_vmap(partial(Backend().scan, step))

    @scan.def_vmap
    def scan_in_lanes(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        parameters, carry, xs = _move_batch(arguments, tuple(batched), 0, -1)
        one_lane = jax.tree.map(lambda x, b: x[0] if b else x, arguments, tuple(batched))
        row = jax.tree.map(lambda x: x[0], one_lane[2])
        jaxpr, shapes = jax.make_jaxpr(step, return_shape=True)(*one_lane[:2], row)
        rebuild = partial(jax.tree.unflatten, jax.tree.structure(shapes))

        # Batch only those parts of the carry that come to differ between lanes.
        held, first, rows = map(jax.tree.leaves, batched)
        carries, outputs = varying_in_loop(jaxpr, held, first, rows, into_scans=False)
        flags, (carried, emitted) = [*held, *carries, *rows], rebuild(carries + outputs)
        produced, _ = rebuild(varying(jaxpr, flags, into_scans=False))

        def lane_step(*arguments: PyTree) -> tuple[PyTree, PyTree]:
            inputs = list(map(Value, jax.tree.leaves(arguments), flags))
            outputs = evaluate(jaxpr, inputs, partial(_apply_in_lanes, size=size))
            carry, ys = rebuild([value.array for value in outputs])
            return _widen(carry, produced, carried, size), ys

        results = lane_scan(lane_step, parameters, _widen(carry, batched[1], carried, size), xs)
        return _move_batch(results, (carried, emitted), -1, 0), (carried, emitted)

    return scan(parameters, carry, xs)


def _in_lanes(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with the axis of each enclosing `vmap` last."""
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def map_in_lanes(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
        flags = jax.tree.leaves(batched)
        one_lane = jax.tree.map(lambda x, b: x[0] if b else x, arguments, tuple(batched))
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*one_lane)
        rebuild = partial(jax.tree.unflatten, jax.tree.structure(shapes))
        produced = varying(jaxpr, flags, into_scans=False)

        def lane_function(*arguments: PyTree) -> list[jax.Array]:
            inputs = list(map(Value, jax.tree.leaves(arguments), flags))
            return [v.array for v in evaluate(jaxpr, inputs, partial(_apply_in_lanes, size=size))]

        results = _in_lanes(lane_function)(*_move_batch(arguments, tuple(batched), 0, -1))
        return rebuild(_move_batch(results, produced, -1, 0)), rebuild(produced)

    return mapped


def _apply_in_lanes(equation: JaxprEqn, operands: list[Value], size: int) -> list[Value]:
    primitive, params = equation.primitive, equation.params

    def bind(*arrays: jax.Array) -> list[jax.Array]:
        result = primitive.bind(*arrays, **params)
        return result if primitive.multiple_results else [result]

    arrays = [operand.array for operand in operands]
    if not any(operand.batched for operand in operands):
        return [Value(result, False) for result in bind(*arrays)]
    if primitive.name in ELEMENTWISE:
        shape = shape_of(equation.outvars[0])
        results = bind(*(_spread(operand, shape, size) for operand in operands))
    elif primitive.name == "broadcast_in_dim":
        results = [_spread(operands[0], params["shape"], size, params["broadcast_dimensions"])]
    elif primitive.name == "squeeze" or (primitive.name == "reshape" and not params["dimensions"]):
        results = [lax.reshape(arrays[0], (*shape_of(equation.outvars[0]), size))]
    else:
        axes = tuple(jnp.ndim(value.array) - 1 if value.batched else None for value in operands)
        results = jax.vmap(bind, in_axes=axes, out_axes=-1)(*arrays)
    return [Value(result, True) for result in results]


def _spread(
    value: Value, shape: Sequence[int], size: int, axes: Sequence[int] | None = None
) -> jax.Array:
    """Broadcast to (*shape, lanes), with the value's own axes going to `axes`."""
    if axes is None:
        axes = range(jnp.ndim(value.array) - value.batched)
    lane_axis = [len(shape)] if value.batched else []
    return lax.broadcast_in_dim(value.array, (*shape, size), (*axes, *lane_axis))


def _move_batch(tree: T, batched: PyTree, source: int, destination: int) -> T:
    move = partial(jnp.moveaxis, source=source, destination=destination)
    return jax.tree.map(lambda x, b: move(x) if b else x, tree, batched)


def _widen(tree: T, batched: PyTree, wanted: PyTree, size: int) -> T:
    def widen(x: jax.Array, has: bool, wants: bool) -> jax.Array:
        return _spread(Value(x, has), jnp.shape(x), size) if wants and not has else x

    return jax.tree.map(widen, tree, batched, wanted)
