"""`jax.random.fold_in`, bit for bit, in a form that a CPU vectorises.

On a CPU, JAX runs Threefry's rounds as a loop, which copies every word in each iteration. Here they
are unrolled.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_NAME = "threefry2x32"


@jax.jit
def fold_in_each(key: jax.Array, indices: jax.Array) -> jax.Array:
    """`jax.random.fold_in(key, i)` for each i in a vector of indices."""
    if str(jax.random.key_impl(key)) != _NAME:
        return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
    first, second = jax.random.key_data(key)
    words = threefry2x32(first, second, np.uint32(0), indices.astype(jnp.uint32))
    # The barrier stops XLA from running the rounds again for each number that is drawn.
    keys = jax.lax.optimization_barrier(jnp.stack(words, axis=-1))
    return jax.random.wrap_key_data(keys, impl=_NAME)


def threefry2x32(
    first: jax.Array, second: jax.Array, left: ArrayLike, right: ArrayLike
) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 of the words `left` and `right`, under the key (`first`, `second`)."""
    words = (first, second, first ^ second ^ _PARITY)
    left, right = first + left, second + right
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            left += right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left, right = left + words[group % 3], right + words[(group + 1) % 3] + np.uint32(group)
    return left, right
