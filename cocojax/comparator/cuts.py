"""The cuts that the ellipsoid method keeps, so that it seldom has to evaluate all the rounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Arrays

_CUTS_PER_DIMENSION = 6
# The count is a multiple of this, so that the cuts fill whole SIMD vectors.
_VECTOR = 16


def cut_count(rank: int) -> int:
    return _VECTOR * ((_CUTS_PER_DIMENSION * rank + 2) // _VECTOR + 1)


class KeptCuts(NamedTuple):
    """Half-spaces normal·x ≤ offset + slope·level. Only the objective's cuts have a slope.

    Attributes:
        normals: A column for each cut.
        last_used: The step at which each was last applied. The oldest is the next to be replaced.
    """

    normals: jax.Array
    offsets: jax.Array
    slopes: jax.Array
    last_used: jax.Array

    @classmethod
    def blank(cls, dimension: int, rank: int) -> "KeptCuts":
        """Cuts that every point satisfies, for a domain that extends in `rank` directions."""
        zeros = jnp.zeros(count := cut_count(rank))
        return cls(jnp.zeros((dimension, count)), zeros + 1, zeros, jnp.full(count, -1, jnp.int32))

    def deepest(self, x: jax.Array, level: jax.Array) -> Arrays:
        """The normal, depth and index of the cut that x violates most."""
        level = jnp.where(jnp.isfinite(level), level, 0)
        depths = x @ self.normals - self.offsets - self.slopes * level
        index = jnp.argmax(depths)
        return self.normals[:, index], depths[index], index

    def used(self, index: jax.Array, step: jax.Array) -> "KeptCuts":
        is_it = jnp.arange(len(self.offsets)) == index
        return self._replace(last_used=jnp.where(is_it, step, self.last_used))

    def with_cut(
        self, normal: jax.Array, offset: jax.Array, slope: jax.Array, step: jax.Array
    ) -> "KeptCuts":
        oldest = jnp.arange(len(self.offsets)) == jnp.argmin(self.last_used)
        return KeptCuts(
            jnp.where(oldest[None], normal[:, None], self.normals),
            jnp.where(oldest, offset, self.offsets),
            jnp.where(oldest, slope, self.slopes),
            jnp.where(oldest, step, self.last_used),
        )
