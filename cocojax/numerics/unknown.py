"""A value that is not known, and so has no derivative either."""

import jax
import jax.numpy as jnp

from cocojax.numerics.linear_primitive import linear_operation


@jax.custom_jvp
def nan_unless(known: jax.Array, value: jax.Array) -> jax.Array:
    """Where the result is NaN, so is its derivative. `jnp.where` would give it a slope of 0."""
    return jnp.where(known, value, jnp.nan)


@nan_unless.defjvp
def _with_tangent(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    result = nan_unless(*primals)
    return result, _spoil(tangents[1], jnp.isnan(result))


def _spoilt(change: jax.Array, unknown: jax.Array) -> jax.Array:
    """A zero is kept: in reverse mode it says that this result is not the one asked about."""
    return jnp.where(unknown & (change != 0), jnp.nan, change)


# JAX could not work out its transpose from the comparison with zero.
_spoil = linear_operation("spoil", _spoilt, None)
