"""Operations whose value and gradient stay finite at zero."""

import jax
import jax.numpy as jnp

from cocojax.pytree import Scalar


def safe_sqrt(value: Scalar) -> jax.Array:
    """√value, with slope 0 at 0."""
    zero = value == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, value)))


def safe_divide(numerator: Scalar, denominator: Scalar) -> jax.Array:
    """The quotient, or 0 where the denominator is 0."""
    zero = denominator == 0
    return jnp.where(zero, 0.0, numerator / jnp.where(zero, 1.0, denominator))
