"""Many points at once, held coordinate by coordinate so that a lattice is never stored."""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Array, Scalar


class Points(NamedTuple):
    """One array for each coordinate. They broadcast to the shape of the set."""

    coordinates: tuple[Array, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(coordinate.shape for coordinate in self.coordinates))

    def columns(self) -> jax.Array:
        """The points as a (d, N) array."""
        return jnp.stack([axis.ravel() for axis in jnp.broadcast_arrays(*self.coordinates)])

    def rows(self) -> jax.Array:
        return self.columns().T

    def nearest(self, x: jax.Array) -> jax.Array:
        """The point that is nearest to x."""
        squares = [(axis - x[i]) ** 2 for i, axis in enumerate(self.coordinates)]
        if not self._is_product:
            squares = [functools.reduce(operator.add, squares)] * len(squares)
        pairs = zip(self.coordinates, squares, strict=True)
        return jnp.stack([jnp.broadcast_to(a, s.shape).ravel()[s.argmin()] for a, s in pairs])

    def outline(self) -> "Points":
        """Points with the same convex hull: of a box's lattice, only the corners."""
        if not self._is_product:
            return self

        def ends(axis: Array) -> jax.Array:
            shape = tuple(min(length, 2) for length in axis.shape)
            return jnp.resize(jnp.stack([jnp.min(axis), jnp.max(axis)]), shape)

        return Points(tuple(map(ends, self.coordinates)))

    @property
    def _is_product(self) -> bool:
        """Whether each coordinate varies by itself."""
        return math.prod(axis.size for axis in self.coordinates) == math.prod(self.shape)


class Averaged(NamedTuple):
    """In place of x, this makes a separable function give its mean over the points."""

    points: Points
    mean: Callable[[jax.Array], jax.Array]


class Searched(NamedTuple):
    """In place of x, this has inner products taken as matrix products, which suits many rounds."""

    x: jax.Array


Where = jax.Array | Points | Averaged | Searched


def coordinate_sum(term: Callable[..., jax.Array], parameters: Array, x: Where) -> jax.Array:
    """Σ_i term(parameters[..., i], x_i). The axes of many points follow the parameters' own."""
    parameters = jnp.asarray(parameters)
    if isinstance(x, Averaged):
        pairs = zip(parameters, x.points.coordinates, strict=True)
        return functools.reduce(operator.add, (x.mean(term(*pair)) for pair in pairs))
    if isinstance(x, Points):
        terms = [
            term(aligned(parameters[..., i], x), jnp.expand_dims(axis, range(parameters.ndim - 1)))
            for i, axis in enumerate(x.coordinates)
        ]
        return functools.reduce(operator.add, terms)
    if isinstance(x, Searched):
        if term is operator.mul:
            return parameters @ x.x
        x = x.x
    # Not a matrix product: that would not fuse on a CPU, and would be TF32 on a GPU.
    x = jnp.expand_dims(jnp.asarray(x), range(parameters.ndim - 1))
    return jnp.sum(term(parameters, x), axis=-1)


def aligned(parameter: Array | Scalar, x: Where) -> Array | Scalar:
    """A parameter that has one value a constraint, with room for the axes of many points."""
    if isinstance(x, Points) and jnp.ndim(parameter):
        return jnp.asarray(parameter)[(..., *[None] * len(x.shape))]
    return parameter


def weighted_mean(values: Array, masses: jax.Array) -> jax.Array:
    """The mean of values that broadcast to the masses, in as few passes over them as will do.

    The masses are never normalised, and a lattice's axis needs only their marginal.
    """
    constant_along = [axis for axis, length in enumerate(values.shape) if length == 1]
    marginal = jnp.sum(masses, axis=range(1, masses.ndim), keepdims=True)
    total = jnp.sum(jax.lax.optimization_barrier(marginal))  # Or XLA sums the cover again.
    return jnp.sum(values * jnp.sum(masses, axis=constant_along, keepdims=True)) / total
