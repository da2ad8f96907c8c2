"""A function's values on many points, by the quickest route that its family allows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.geometry.functions import Family, Several, is_opaque
from cocojax.geometry.points import Averaged, Points
from cocojax.jax_internals.batching import vmap
from cocojax.jax_internals.core import ClosedJaxpr, Jaxpr
from cocojax.jax_internals.jaxprs import as_function, body_of, with_consts
from cocojax.numerics.entrywise import Unwritable, at_entries
from cocojax.numerics.safe import largest
from cocojax.protocols import Function
from cocojax.runtime.configuration import library_settings


def evaluate(function: Function, points: Points) -> jax.Array:
    """The largest of a function's values at each point."""
    if isinstance(function, Several):
        return functools.reduce(jnp.maximum, (evaluate(part, points) for part in function.parts))
    if isinstance(function, Family) and function.takes_points:
        values = function(points)
        for _ in range(jnp.ndim(values) - len(points.shape)):
            values = largest(values)
        return jnp.broadcast_to(values, points.shape)
    worst = _traced(function, len(points.coordinates))
    return _on_points(body_of(worst), worst.consts, points)


def needs_columns(function: Function, dimension: int) -> bool:
    """Whether `evaluate` would have to store the points, and map a user's function over them."""
    if not is_opaque(function):
        return False
    try:
        jax.eval_shape(
            lambda h, x: at_entries(_traced(h, dimension), x), function, np.zeros(dimension)
        )
    except Unwritable:
        return True
    return False


def average(cost: Function, points: Points, mean: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """A cost's mean. On a lattice, a sum over coordinates needs only the axes, not the points."""
    if isinstance(cost, Family) and cost.separable and len(points.shape) > 1:
        return cost(Averaged(points, mean))
    return mean(evaluate(cost, points))


def _traced(function: Function, dimension: int) -> ClosedJaxpr:
    return jax.make_jaxpr(lambda x: jnp.max(function(x)))(jnp.zeros(dimension))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _on_points(function: Jaxpr, constants: list[jax.Array], points: Points) -> jax.Array:
    try:
        values = at_entries(with_consts(function, constants), points.coordinates)
    except Unwritable:
        return _on_columns(function, constants, points)
    return jnp.broadcast_to(values, points.shape)


@_on_points.defjvp
@library_settings()
def _on_points_with_tangent(function: Jaxpr, primals: Any, tangents: Any) -> Any:
    """Writing a function out drops its own rules for its derivatives."""
    return jax.jvp(functools.partial(_on_columns, function), primals, tangents)


def _on_columns(function: Jaxpr, constants: list[jax.Array], points: Points) -> jax.Array:
    """Columns vectorise better than rows, and the barrier stops XLA from evaluating twice."""
    at = as_function(with_consts(function, constants))
    (values,) = vmap(at, in_axes=1)(points.columns().astype(float))
    return jax.lax.optimization_barrier(values.reshape(points.shape))
