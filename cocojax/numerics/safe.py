"""Operations whose value and gradient stay finite at zero."""

import jax
import jax.numpy as jnp

from cocojax.pytree import Array, Scalar


def safe_sqrt(value: Scalar) -> jax.Array:
    """√value, with slope 0 at 0."""
    zero = value == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, value)))


def safe_norm(x: Array) -> jax.Array:
    """The Euclidean norm along the last axis, with slope 0 at 0."""
    return safe_sqrt(jnp.sum(jnp.square(x), axis=-1))


def safe_divide(numerator: Scalar, denominator: Scalar) -> jax.Array:
    """The quotient, or 0 where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0.0, numerator / jnp.where(zero, 1.0, denominator))


def unit(vectors: jax.Array) -> jax.Array:
    """Each vector along the last axis scaled to length 1, or left at 0."""
    return vectors * safe_divide(1.0, safe_norm(vectors))[..., None]
