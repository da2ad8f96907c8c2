"""The probability simplex."""

import math

import jax
import jax.numpy as jnp

from cocojax.pytree import pytree_dataclass, static
from cocojax.validation import checked_count


@pytree_dataclass
class Simplex:
    """The distributions over `n` experts.

    >>> Simplex(3).project(jnp.array([1.0, 0.5, -2.0])).tolist()
    [0.75, 0.25, 0.0]
    """

    n: int = static()

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checked_count("n", self.n))

    @property
    def center(self) -> jax.Array:
        return jnp.full(self.n, 1 / self.n, dtype=float)

    @property
    def diameter(self) -> float:
        return math.sqrt(2) if self.n > 1 else 0.0

    def project(self, x: jax.Array) -> jax.Array:
        """The nearest distribution, max(x − θ, 0). No sort: XLA cannot fuse a loop with one."""
        x = x - jnp.max(x)  # Keeps the 1 in θ from being rounded away.
        return jax.nn.relu(x - _threshold(x, _support(jax.lax.stop_gradient(x))))


def _threshold(x: jax.Array, support: jax.Array) -> jax.Array:
    """The θ at which x − θ sums to 1 on `support`."""
    return (jnp.sum(jnp.where(support, x, 0)) - 1) / jnp.sum(support.astype(x.dtype))


def _support(x: jax.Array) -> jax.Array:
    """Michelot's iteration: drop what lies under the threshold, until that stops rising."""
    _, theta = jax.lax.while_loop(
        lambda pair: pair[0] < pair[1],
        lambda pair: (pair[1], _threshold(x, x > pair[1])),
        (jnp.asarray(-jnp.inf, x.dtype), jnp.asarray(-1, x.dtype)),
    )
    return x > theta
