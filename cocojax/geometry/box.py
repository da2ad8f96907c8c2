"""Axis-aligned boxes."""

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.errors import InputError
from cocojax.geometry.convex_set import ConvexSet, norm
from cocojax.numerics.safe import safe_norm
from cocojax.pytree import Array, array_module, is_concrete, pytree_dataclass
from cocojax.validation import checked_vector

_BOUNDED = "A domain must be bounded: give finite limits."


@pytree_dataclass
class Box(ConvexSet):
    """The points between `lower` and `upper`.

    Args:
        lower: The least value of each coordinate. A single number stands for all.
        upper: The greatest, likewise.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> cj.domains.Box(0, [1, 2]).project(jnp.array([3.0, -1.0])).tolist()
        [1.0, 0.0]
    """

    lower: Array
    upper: Array

    has_exact_extent = True

    def __post_init__(self) -> None:
        lower = checked_vector("lower", self.lower, _BOUNDED)
        upper = checked_vector("upper", self.upper, _BOUNDED)
        if lower.size != upper.size and 1 not in (lower.size, upper.size):
            raise InputError(
                f"lower has {lower.size} coordinates but upper has {upper.size}. Make them equal."
            )
        lower, upper = array_module(lower, upper).broadcast_arrays(lower, upper)
        if is_concrete((lower, upper)) and (lower > upper).any():
            at = np.argmax(lower > upper)
            raise InputError(
                f"The box is empty: in coordinate {at}, lower is {lower[at]:g} but upper is "
                f"{upper[at]:g}. Swap or correct them."
            )
        vars(self).update(lower=lower, upper=upper)

    @property
    def center(self) -> jax.Array:
        return jnp.asarray((self.lower + self.upper) / 2, dtype=float)

    @property
    def diameter(self) -> jax.Array:
        return safe_norm(self.upper - self.lower)

    def project(self, x: Array) -> jax.Array:
        return jnp.clip(jnp.asarray(x, dtype=float), self.lower, self.upper)

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        shares = jax.random.uniform(key, (count, self.dimension))
        return shares * (self.upper - self.lower)[None] + self.lower[None]

    def support(self, direction: jax.Array) -> jax.Array:
        return jnp.sum(jnp.maximum(direction * self.lower, direction * self.upper))

    def farthest(self, point: jax.Array, order: int = 2) -> jax.Array:
        return norm(jnp.maximum(point - self.lower, self.upper - point), order)

    def excess(self, x: jax.Array) -> jax.Array:
        return jnp.max(jnp.maximum(self.lower - x, x - self.upper))

    def span(self) -> jax.Array:
        return jnp.diag(jnp.asarray(self.upper > self.lower, dtype=float))

    def _is_valid(self) -> jax.Array:
        return jnp.all(self.lower <= self.upper)
