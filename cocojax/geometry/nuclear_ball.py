"""Matrices whose singular values have a bounded sum."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.errors import InputError
from cocojax.core.pytree import Array, Arrays, Scalar, pytree_dataclass, static
from cocojax.core.shape import Shape
from cocojax.core.validation import POSITIVE, checked_count, checked_number, limited
from cocojax.geometry.convex_set import ConvexSet, norm
from cocojax.geometry.simplex import Simplex
from cocojax.numerics.linear_algebra import singular_values, thin_svd
from cocojax.numerics.safe import safe_divide
from cocojax.runtime.configuration import library_settings


@pytree_dataclass
class NuclearBall(ConvexSet):
    """The matrices whose singular values add up to at most `radius`. Its centre is zero.

    Args:
        shape: The rows and the columns.
        radius: A positive number.

    Examples:
        >>> import cocojax as cj
        >>> ball = cj.domains.NuclearBall((2, 2), radius=2)
        >>> abs(ball.project([[3.0, 0.0], [0.0, 2.0]])).round(5).tolist()
        [[1.5, 0.0], [0.0, 0.5]]
    """

    shape: tuple[int, int] = static()
    radius: Scalar = limited(POSITIVE, default=1.0)

    def __post_init__(self) -> None:
        if np.shape(self.shape) != (2,) or jnp.ndim(self.radius):
            raise InputError(
                f"shape is {self.shape} and radius is {self.radius}. Give (rows, columns), and a "
                "single number."
            )
        shape = tuple(checked_count("shape", size) for size in self.shape)
        vars(self).update(shape=shape, radius=checked_number("radius", self.radius, POSITIVE))

    @property
    def center(self) -> jax.Array:
        return jnp.zeros(self.shape)

    @property
    def diameter(self) -> Scalar:
        return 2 * self.radius

    def project(self, x: Array) -> jax.Array:
        x = self._shape.flatten(x).reshape(self.shape)
        return self.radius * _on_unit_ball(jnp.asarray(x, dtype=float) / self.radius)

    @property
    def _shape(self) -> Shape:
        return Shape(jax.tree.structure(0), (self.shape,))

    def _of_vectors(self, shape: Shape) -> ConvexSet:
        return _AsVectors(self)


@pytree_dataclass
class _AsVectors(ConvexSet):
    ball: NuclearBall

    _shape = None

    @property
    def center(self) -> jax.Array:
        return self.ball.center.ravel()

    @property
    def diameter(self) -> Scalar:
        return self.ball.diameter

    def project(self, x: Array) -> jax.Array:
        return self.ball.project(jnp.reshape(x, self.ball.shape)).ravel()

    def support(self, direction: jax.Array) -> jax.Array:
        return self.ball.radius * self._singular_values(direction)[0]

    def farthest(self, point: jax.Array, order: int = 2) -> jax.Array:
        if order == 1:
            return norm(point, 1) + self.ball.radius * math.sqrt(self.dimension)
        return jnp.sqrt(jnp.sum(point**2) + 2 * self.support(point) + self.ball.radius**2)

    def excess(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self._singular_values(x)) - self.ball.radius

    def _singular_values(self, x: jax.Array) -> jax.Array:
        return singular_values(jnp.reshape(x, self.ball.shape))


def _spectrum(x: jax.Array) -> Arrays:
    """U, the singular values, those of the projection, and Vᵀ."""
    left, values, right = thin_svd(x)
    kept = jnp.where(values.sum() > 1, Simplex(values.size).project(values), values)
    return left, values, kept, right


@jax.custom_jvp
@library_settings()
def _on_unit_ball(x: jax.Array) -> jax.Array:
    left, values, kept, right = _spectrum(x)
    return jnp.where(values.sum() > 1, (left * kept[None]) @ right, x)


@_on_unit_ball.defjvp
@library_settings()
def _on_unit_ball_with_tangent(primals: Arrays, tangents: Arrays) -> tuple[jax.Array, jax.Array]:
    """By divided differences. The SVD's own rule gives NaN where two singular values meet."""
    (x,), (change,) = primals, tangents
    left, values, kept, right = _spectrum(x)
    active, inner = (kept > 0).astype(x.dtype), left.T @ change @ right.T
    slopes = safe_divide(kept[:, None] - kept[None], values[:, None] - values[None])
    slopes = jnp.where(jnp.outer(active, active) > 0, 1, slopes)
    ratios = safe_divide(kept[:, None] + kept[None], values[:, None] + values[None])
    shift = safe_divide(jnp.sum(active * jnp.diag(inner)), active.sum())
    core = (
        slopes * (inner + inner.T) / 2 + ratios * (inner - inner.T) / 2 - jnp.diag(active * shift)
    )
    shrink = jnp.diag(ratios)
    moved = left @ core @ right + ((change @ right.T - left @ inner) * shrink[None]) @ right
    moved += (left * shrink[None]) @ (left.T @ change - inner @ right)
    return _on_unit_ball(x), jnp.where(values.sum() > 1, moved, change)
