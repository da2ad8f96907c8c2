"""Euclidean balls."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from cocojax.core.errors import InputError
from cocojax.core.pytree import Array, Scalar, pytree_dataclass, rebuilt
from cocojax.core.shape import Shape
from cocojax.core.validation import POSITIVE, checked_action, checked_number, limited
from cocojax.geometry.convex_set import ConvexSet, each_point, norm, sample_unit_ball
from cocojax.numerics.safe import safe_norm

# Distances are squared at this scale, so that a far point does not overflow float32.
_SMALL = 2.0**-40


@pytree_dataclass
class Ball(ConvexSet):
    """The points within `radius` of `center`.

    Args:
        center: A list of d coordinates; or a matrix, or a pytree such as a model's parameters.
        radius: A positive number.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> cj.domains.Ball([0, 0], 1).project(jnp.array([0.0, -4.0])).tolist()
        [0.0, -1.0]
    """

    center: Any = (0.0, 0.0)  # An array of either kind, which a `Domain` does not allow for.
    radius: Scalar = limited(POSITIVE, default=1.0)

    has_exact_extent = True

    def __post_init__(self) -> None:
        radius = checked_number("radius", self.radius, POSITIVE)
        if jnp.ndim(radius):
            raise InputError(f"radius must be a single number, but has shape {jnp.shape(radius)}.")
        vars(self).update(center=checked_action("center", self.center), radius=radius)

    @property
    def diameter(self) -> Scalar:
        return 2 * self.radius

    def project(self, x: Array) -> jax.Array:
        if shape := self._shape:
            return shape.unflatten(self._of_vectors(shape).project(shape.flatten(x)))
        return each_point(self._nearest, x, self.dimension)

    def _nearest(self, x: jax.Array) -> jax.Array:
        offset = x - self.center
        distance = safe_norm(offset * (_SMALL / self.radius))
        return offset * (_SMALL / jnp.maximum(distance, _SMALL)) + self.center

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        if self._shape:
            return super().sample(key, count)
        return sample_unit_ball(key, count, self.dimension) * self.radius + self.center[None]

    def farthest(self, point: jax.Array, order: int = 2) -> jax.Array:
        stretch = math.sqrt(self.dimension) if order == 1 else 1.0
        return norm(point - self.center, order) + stretch * self.radius

    def excess(self, x: jax.Array) -> jax.Array:
        return safe_norm(x - self.center) - self.radius

    def _of_vectors(self, shape: Shape) -> "Ball":
        return rebuilt(Ball, center=shape.flatten(self.center), radius=self.radius)
