"""Scaling in which the offline problem is well scaled, whatever units it was posed in.

A coordinate's unit is its half-width, or "reach", unless its bounds are far looser than the
functions suggest. This affects only the search's speed: its gap is proved on the whole domain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.comparator.offline import Offline
from cocojax.comparator.rounding import terms_of
from cocojax.core.pytree import Array, Arrays, pytree_dataclass, rebuilt
from cocojax.geometry.box import Box
from cocojax.geometry.convex_set import ConvexSet, reaches_of
from cocojax.geometry.halfspaces import project_on_halfspaces
from cocojax.geometry.polytope import Polytope
from cocojax.geometry.tangents import tangents, with_sharp_boundary
from cocojax.jax_internals.batching import vmap
from cocojax.numerics.safe import safe_norm
from cocojax.protocols import Function

# A bound is loose if it is this many times as far as the length that the functions suggest.
_LOOSE = 30
# Far from zero the functions' terms suggest lengths that are all too long, by up to this factor.
_MOST_INFLATION = 1e5
_LEAST_TERMS = 1e-16


class Region(NamedTuple):
    """Where the solution probably lies: within `size` times `reaches` of `middle`."""

    middle: jax.Array
    reaches: jax.Array
    size: jax.Array

    @classmethod
    def whole(cls, domain: ConvexSet) -> "Region":
        return cls(jnp.asarray(domain.center), reaches_of(domain), jnp.ones(()))

    @classmethod
    def near(cls, offline: Offline, x: jax.Array) -> "Region":
        domain, lengths = offline.domain, _natural_lengths(offline, x)
        reaches, way = reaches_of(domain), domain.center - x
        # Estimate that factor from the quarter of the coordinates whose bounds are tightest.
        known = jnp.isfinite(lengths) & (reaches > 0)
        shares = jnp.sort(jnp.where(known, reaches / lengths, jnp.inf))
        deflated = lengths * jnp.clip(shares[known.sum() // 4], 1 / _MOST_INFLATION, 1)
        loose = reaches > _LOOSE * deflated
        sizes = jnp.where(loose, jnp.minimum(reaches, lengths) / deflated, 1)
        middle = x + jnp.where(loose, jnp.clip(way, -deflated, deflated), way)
        return cls(middle, jnp.where(loose, deflated, reaches), jnp.exp(jnp.log(sizes).mean()))

    def is_like(self, other: "Region") -> jax.Array:
        longer = jnp.maximum(self.reaches, other.reaches)
        return jnp.all(longer <= 2 * _LOOSE * jnp.minimum(self.reaches, other.reaches))


class Scaling(NamedTuple):
    """x = shift + basis·(units·u), for u in `domain`. Without a basis, x = units·u.

    Attributes:
        reaches: The region's half-widths, in these coordinates.
        radius: That of the ball around the region, or around the domain if that is smaller.
    """

    domain: ConvexSet
    reaches: jax.Array
    radius: jax.Array
    units: jax.Array
    shift: jax.Array
    basis: jax.Array | None

    @classmethod
    def of(cls, domain: ConvexSet, region: Region) -> "Scaling":
        """A ball, a simplex or a user's domain keeps its units, since its projection needs them."""
        reaches, basis = region.reaches, None
        # Powers of two, so that a point on a bound is still on it in the user's units.
        units = jax.lax.reduce_precision(jnp.where(reaches > 0, reaches, 1), 8, mantissa_bits=0)
        if type(domain) is Box:
            scaled: ConvexSet = _divided(domain, units)
        elif type(domain) is Polytope:
            if (basis := domain._basis) is not None:
                reaches = units = jax.lax.stop_gradient(1 / safe_norm(basis.T / units[None]))
            scaled = _Facets.of(domain._slice or domain, units)
        else:
            scaled, units = domain, jnp.ones_like(units)
        radius = jnp.minimum(safe_norm(reaches / units), scaled.farthest(scaled.center))
        return cls(
            scaled, reaches / units, jnp.where(radius > 0, radius, 1), units, domain.center, basis
        )

    def point(self, u: jax.Array) -> jax.Array:
        return self.step(u) if self.basis is None else self.shift + self.step(u)

    def step(self, u: jax.Array) -> jax.Array:
        return self.units * u if self.basis is None else self.basis @ (self.units * u)

    def of_point(self, x: jax.Array) -> jax.Array:
        return (x if self.basis is None else (x - self.shift) @ self.basis) / self.units


def _natural_lengths(offline: Offline, x: jax.Array) -> jax.Array:
    """For each coordinate, the step that changes a typical function by the size of its terms."""
    reaches = reaches_of(offline.domain)

    def of_round(function: Function) -> Arrays:
        terms, gradients = terms_of(function, x, jnp.abs(x)), tangents(function, x)[1]
        # Terms that are zero, or are so but for rounding, suggest nothing.
        telling = terms > _LEAST_TERMS * safe_norm(gradients * reaches[None])
        logs = jnp.log((terms * telling)[:, None] / jnp.abs(gradients))
        return jnp.where(jnp.isfinite(logs), logs, 0).sum(0), jnp.isfinite(logs).sum(0, dtype=float)

    stacks = zip(
        (offline.costs, with_sharp_boundary(offline.constraints)), offline.lengths, strict=True
    )
    each = [vmap(of_round, axis_size=length)(stack) for stack, length in stacks]
    logs, counts = (of_costs.sum(0) + others.sum(0) for of_costs, others in zip(*each, strict=True))
    return jnp.where(counts > 0, jnp.exp(logs / jnp.maximum(counts, 1)), jnp.inf)


def _divided(box: Box, units: jax.Array) -> Box:
    return rebuilt(Box, lower=box.lower / units, upper=box.upper / units)


@pytree_dataclass
class _Facets(ConvexSet):
    """A polytope in other units."""

    normals: jax.Array
    offsets: jax.Array
    middle: jax.Array
    box: Box

    _shape = None

    @classmethod
    def of(cls, polytope: Polytope, units: jax.Array) -> "_Facets":
        lengths = safe_norm(normals := polytope.a * units[None])
        box = _divided(polytope._box, units)
        return cls(
            normals / lengths[:, None],
            jnp.divide(polytope.b, lengths),
            polytope.center / units,
            box,
        )

    @property
    def center(self) -> jax.Array:
        return self.middle

    @property
    def diameter(self) -> jax.Array:
        return self.box.diameter

    def project(self, x: Array) -> jax.Array:
        return project_on_halfspaces(x, self.normals, self.offsets)

    def support(self, direction: jax.Array) -> jax.Array:
        return self.box.support(direction)

    def farthest(self, point: jax.Array, order: int = 2) -> jax.Array:
        return self.box.farthest(point, order)
