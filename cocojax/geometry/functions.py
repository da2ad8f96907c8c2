"""Function families: callable pytrees, so that they can be stacked, scanned and differentiated."""

import jax
import jax.numpy as jnp

from cocojax.protocols import Function
from cocojax.pytree import Array, Scalar, pytree_dataclass


@pytree_dataclass
class Affine:
    """a·x + b. An `a` of shape (m, d) gives m constraints.

    >>> float(Affine(jnp.array([1.0, 2.0]), 0.5)(jnp.array([1.0, 1.0])))
    3.5
    """

    a: Array
    b: Array | Scalar = 0.0

    def __call__(self, x: jax.Array) -> jax.Array:
        # Not a matrix product: that would not fuse on a CPU, and would be TF32 on a GPU.
        a = jnp.asarray(self.a)
        return jnp.sum(a * jnp.broadcast_to(x, a.shape), axis=-1) + self.b


def violation(g: Function, x: jax.Array) -> jax.Array:
    """max(0, max_i g_i(x)), with slope 0 where the constraint just holds."""
    return jax.nn.relu(jnp.max(g(x)))
