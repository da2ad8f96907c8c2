"""The dual of the proximal problem, restricted to a few cuts.

A cut is a tangent of a constraint. With multipliers v ≥ 0 on the cuts' unit normals, the point is
x(v) = P(target − Σ v_k·n_k), and the dual's gradient is each cut's value there. So only the
domain's projection is needed. A cut's owner is its constraint, whose weight w_i limits the sum of
its cuts' multipliers. An owner that is at that limit is saturated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.geometry.tangents import slopes, weighted_sum
from cocojax.identity.arithmetic import arithmetic_eps
from cocojax.numerics.newton import newton_direction, step_length
from cocojax.numerics.safe import safe_divide, safe_norm
from cocojax.protocols import Domain, Function

FREE = -1


class ProxProblem(NamedTuple):
    """Minimise ½|x − target|² + Σ w_i·max(0, g_i(x)) over the domain.

    Attributes:
        rounds: Functions of m values each, stacked along a leading axis.
        weights: Of shape (rounds, m).
    """

    domain: Domain
    target: jax.Array
    rounds: Function
    weights: jax.Array


class Cuts(NamedTuple):
    """Half-spaces normal·x + offset ≤ 0, one a slot.

    Attributes:
        owners: The constraint that each is a tangent of, or `FREE`.
        points: Where it touches that constraint.
        lengths: The length of that constraint's gradient, by which the cut was divided.
        shares: The fraction of its owner's weight that a multiplier of 1 uses.
    """

    owners: jax.Array
    points: jax.Array
    normals: jax.Array
    offsets: jax.Array
    lengths: jax.Array
    shares: jax.Array
    multipliers: jax.Array

    @classmethod
    def none(cls, slots: int, dimension: int) -> "Cuts":
        vectors, zeros = jnp.zeros((slots, dimension)), jnp.zeros(slots)
        return cls(jnp.full(slots, FREE, jnp.int32), vectors, vectors, *[zeros] * 4)

    @property
    def used(self) -> jax.Array:
        return self.owners != FREE

    def values(self, x: jax.Array) -> jax.Array:
        return jnp.where(self.used, slopes(self.normals, x) + self.offsets, 0)

    def unprojected(self, target: jax.Array) -> jax.Array:
        """The point whose projection is x(v)."""
        return target - weighted_sum(self.multipliers, self.normals)

    def by_owner(self, values: jax.Array) -> jax.Array:
        """For each cut, the sum over all that have its owner."""
        siblings = (self.owners[:, None] == self.owners[None]) & self.used[None]
        return jnp.sum(jnp.where(siblings, values[None], 0), axis=1)

    def spare_weight(self) -> jax.Array:
        """The unused fraction of each owner's weight, or exactly 0 if that is rounding error."""
        spare = 1 - self.by_owner(self.shares * self.multipliers)
        return jnp.where(spare > 8 * arithmetic_eps(), spare, 0)

    def allowed(self, direction: jax.Array, saturated: jax.Array) -> jax.Array:
        """The nearest direction that leaves the weight used by the `saturated` owners unchanged."""
        normal = jnp.where(saturated, safe_divide(self.shares, self.by_owner(self.shares)), 0)
        along = safe_divide(self.by_owner(normal * direction), self.by_owner(normal**2))
        return jnp.where(self.used, direction - along * normal, 0)


def ascend(
    cuts: Cuts, domain: Domain, target: jax.Array, tolerance: jax.Array
) -> tuple[Cuts, jax.Array]:
    """One Newton step on the multipliers, and whether they were optimal already."""
    x, project_tangent = jax.linearize(domain.project, cuts.unprojected(target))
    values, spare = cuts.values(x), cuts.spare_weight()
    # A cut is compared with its owner's others. Another owner's values may be far larger.
    tolerance += 4 * arithmetic_eps() * cuts.by_owner(jnp.abs(values))

    # An owner stays saturated until everything else is optimal and its constraint is slack.
    saturated = spare == 0
    settled = jnp.all(jnp.abs(cuts.allowed(values, saturated)) <= tolerance)
    slack = jnp.where(saturated & (values < -2 * tolerance), values, 0)
    leaves = settled & (jnp.min(slack) < 0)
    saturated &= ~(leaves & (cuts.owners == cuts.owners[jnp.argmin(slack)]))
    optimal = settled & ~leaves
    # Project twice, since the first leaves the rounding error of values that may be far larger.
    gradient = cuts.allowed(cuts.allowed(values, saturated), saturated)

    def curvature(direction: jax.Array) -> jax.Array:
        movement = project_tangent(weighted_sum(direction, cuts.normals))
        return cuts.allowed(slopes(cuts.normals, movement), saturated)

    def limits(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The lengths at which each multiplier reaches 0, and at which the first limit is met."""
        to_zero = jnp.where(direction < 0, cuts.multipliers / -direction, jnp.inf)
        spending = cuts.by_owner(cuts.shares * direction)
        to_full = jnp.where(~saturated & (spending > 0), spare / spending, jnp.inf)
        return to_zero, jnp.min(jnp.minimum(to_zero, to_full))

    steps = jnp.where(optimal, 0, 2 * jnp.sum(cuts.used, dtype=jnp.int32))
    direction = cuts.allowed(newton_direction(curvature, gradient, steps), saturated)
    # Rounding can turn Newton's direction straight into a limit, or downhill.
    usable = (limits(direction)[1] > 0) & (jnp.sum(direction * gradient) > 0)
    direction = jnp.where(usable, direction, gradient)
    to_zero, longest = limits(direction)
    # Where the dual is flat, a needlessly large multiplier would cost precision.
    reach = domain.diameter + safe_norm(target - x) + jnp.sum(cuts.multipliers + jnp.abs(values))
    longest = jnp.where(optimal, 0, jnp.minimum(longest, reach / jnp.max(jnp.abs(direction))))

    slope, shift = jnp.sum(direction * gradient), weighted_sum(direction, cuts.normals)

    def slope_at(length: jax.Array) -> jax.Array:
        return slope + jnp.sum(
            shift * (domain.project(cuts.unprojected(target) - length * shift) - x)
        )

    length = jnp.where(optimal, 0, step_length(slope_at, slope, jnp.sum(shift**2), longest))
    moved = jax.nn.relu(cuts.multipliers + length * direction)
    multipliers = jnp.where(to_zero <= length, 0, moved)
    owners = jnp.where(multipliers == 0, FREE, cuts.owners)
    return cuts._replace(owners=owners, multipliers=multipliers), optimal
