"""Testing what a domain and a cover say of themselves, at a few telling points."""

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.geometry.convex_set import ConvexSet, overstep
from cocojax.geometry.covers import Cover
from cocojax.numerics.safe import safe_norm, unit

_DIRECTIONS = 16
# In diameters. From so far away, the nearest point of the domain is nearly an extreme one.
_FAR = 100


def width(domain: ConvexSet, best: jax.Array) -> jax.Array:
    """The distance between two far points of the domain, of which one may be `best`."""
    points = jnp.concatenate([_extremes(domain), best[None]])
    return jnp.max(safe_norm(points[:, None] - points[None]))


def widest_gap(cover: Cover, domain: ConvexSet, best: jax.Array) -> jax.Array:
    """The greatest distance from the cover to `best`, or to one of many points of the domain."""

    def gap(x: jax.Array) -> jax.Array:
        return safe_norm(x - cover.layout.nearest(x))

    extremes = _extremes(domain)
    shares = np.random.RandomState(0).dirichlet(np.full(len(extremes), 0.1), len(extremes))
    inner = jnp.sum(shares[:, :, None] * extremes[None], axis=1)
    return jnp.maximum(jax.lax.map(gap, jnp.concatenate([extremes, inner])).max(), gap(best))


def overhang(cover: Cover, domain: ConvexSet) -> jax.Array:
    """How far outside the domain the cover reaches."""
    return jnp.max(jax.vmap(lambda x: overstep(domain, x), 1)(cover.layout.outline().columns()))


def _extremes(domain: ConvexSet) -> jax.Array:
    """Points of the boundary, in opposite pairs."""
    ways = np.random.RandomState(0).normal(size=(_DIRECTIONS, domain.dimension))
    far = domain.center[None] + _FAR * domain.diameter * unit(jnp.asarray(np.r_[ways, -ways]))
    # The second projection removes the rounding of the first.
    return jax.lax.fori_loop(0, 2, lambda _, points: jax.vmap(domain.project)(points), far)
