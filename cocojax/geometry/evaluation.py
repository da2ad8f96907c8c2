"""A function's values on many points, by the quickest route that its family allows."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from cocojax.geometry.functions import Family, Several
from cocojax.geometry.points import Averaged, Points
from cocojax.protocols import Function


def evaluate(function: Function, points: Points) -> jax.Array:
    """The largest of a function's values at each point."""
    if isinstance(function, Several):
        return functools.reduce(jnp.maximum, (evaluate(part, points) for part in function.parts))
    if isinstance(function, Family) and function.takes_points:
        values = function(points)
        values = jnp.max(values, axis=range(jnp.ndim(values) - len(points.shape)))
        return jnp.broadcast_to(values, points.shape)
    # Columns vectorise better than rows, and the barrier stops XLA from evaluating twice.
    values = jax.vmap(lambda x: jnp.max(function(x)), in_axes=1)(points.columns())
    return jax.lax.optimization_barrier(values.reshape(points.shape))


def average(cost: Function, points: Points, mean: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """A cost's mean. On a lattice, a sum over coordinates needs only the axes, not the points."""
    if isinstance(cost, Family) and cost.separable and len(points.shape) > 1:
        return cost(Averaged(points, mean))
    return mean(evaluate(cost, points))
