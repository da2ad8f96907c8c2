"""The augmented Lagrangian of the programme in hindsight, and the planes that lie under it.

Whatever the multipliers and the point, a `Plane` lies under the objective on the feasible set. So
the search may be as bold as it likes, and its lower bound is still proved.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.comparator.equilibration import Coordinates, Region
from cocojax.comparator.offline import Offline, just_inside
from cocojax.geometry.functions import is_opaque, is_smooth
from cocojax.geometry.tangents import tangents
from cocojax.numerics.safe import safe_divide, safe_norm, unit
from cocojax.protocols import Function
from cocojax.pytree import Arrays, Scalar

_NEWTON_STEPS = 50


class Plane(NamedTuple):
    """level + slope·(x − origin), or one for each round. The origin is where the search starts."""

    level: jax.Array
    slope: jax.Array


class Duals(NamedTuple):
    """What stays fixed while the point moves.

    Attributes:
        multipliers: One for each constraint of each round.
        normal: The domain's, a vector.
        anchors: A plane under each round's cost, if those may have kinks. Costs are rounded off
            towards them, and they play the part of the kinks' multipliers.
        roughness: How far the costs' gradients have lately been from the anchors', relatively.
        penalty: The weight of a squared distance outside a constraint, in the problem's own units.
    """

    multipliers: jax.Array
    normal: jax.Array
    anchors: Plane | None
    roughness: jax.Array
    penalty: jax.Array


class Reading(NamedTuple):
    """The Lagrangian at a point.

    Attributes:
        plane: The tangent, under the next `multipliers`.
        shares: Each round's weight on its cost's own tangent, beside its anchor.
        foot: The point of the domain that goes with `normal`.
    """

    plane: Plane
    multipliers: jax.Array
    normal: jax.Array
    foot: jax.Array
    shares: jax.Array

    @property
    def gradient(self) -> jax.Array:
        return self.plane.slope + self.normal


class Lagrangian:
    """Of the offline problem, in equilibrated coordinates."""

    def __init__(self, offline: Offline, region: Region) -> None:
        coordinates = Coordinates.of(offline.domain, region)
        self.offline, self.coordinates, self.domain = offline, coordinates, coordinates.domain
        self.origin = self.domain.project(coordinates.of_point(region.middle))
        self.reach = region.size * coordinates.radius
        # Where the domain keeps its own units, the quasi-Newton steps can still take the region's.
        lengths = coordinates.reaches
        self.step_units = jnp.where(lengths > 0, lengths / lengths.max(), 1)
        least_violation = offline.least_violation

        stride = self.reach * unit(jnp.linspace(1, -0.5, self.origin.size))
        probes = jax.vmap(self.domain.project)(self.origin[None] + jnp.stack([stride, -stride]))
        slopes, self._cost_slopes, totals = (
            peaks.max(0) for peaks in jax.lax.map(self._slopes, probes)
        )
        slopes = jnp.where(self.offline.summed, slopes.max(1, keepdims=True), slopes)
        self.slopes = _positive(slopes, _positive(slopes.max(), 1.0))
        steepness = jnp.maximum(totals, safe_norm(self._cost_slopes))
        self.steepness = _positive(
            jnp.where(least_violation, safe_norm(slopes[:, 0]), steepness), 1
        )

    def first_duals(self, penalty: float) -> Duals:
        anchors = None if is_smooth(self.offline.costs) else self._tangents(self.origin)
        return Duals(
            jnp.zeros_like(self.slopes),
            jnp.zeros_like(self.origin),
            anchors,
            jnp.ones(()),
            jnp.full((), penalty),
        )

    def read(self, duals: Duals, x: jax.Array) -> Reading:
        """One pass over the rounds, there and back."""
        stiffness = duals.penalty * self.steepness / self.reach
        foot = self.domain.project(pushed := x + duals.normal / stiffness)

        def values(x: jax.Array) -> Arrays:
            # A user's function may be undefined outside the domain, so its tangent stands in.
            parts = (self.costs_at, self.offline.costs), (self.signed_at, self.offline.constraints)
            return tuple(
                jnp.add(*jax.jvp(at, (foot,), (x - foot,))) if is_opaque(h) else at(x)
                for at, h in parts
            )

        (costs, signed), pull_back = jax.vjp(values, x)
        multipliers = self._next_multipliers(duals.multipliers, signed, stiffness / self.slopes**2)
        counted, shares, model = (
            jnp.where(self.offline.least_violation, 0, 1.0),
            jnp.ones_like(costs),
            costs,
        )
        slope = jnp.zeros_like(x)
        if duals.anchors is not None:
            above = costs - duals.anchors.level - duals.anchors.slope @ (x - self.origin)
            width = (duals.roughness * self._cost_slopes) ** 2 / stiffness
            shares = jnp.where(above < width, jax.nn.relu(safe_divide(above, width)), 1)
            model, slope = (
                costs - (1 - shares) * above,
                counted * (1 - shares) @ duals.anchors.slope,
            )
        slope += pull_back((counted * shares, multipliers))[0]
        level = counted * model.sum() + self.charge(multipliers, signed)
        plane = Plane(level - slope @ (x - self.origin), slope)
        return Reading(plane, multipliers, stiffness * (pushed - foot), foot, shares)

    def next_duals(self, duals: Duals, reading: Reading) -> Duals:
        duals = duals._replace(multipliers=reading.multipliers, normal=reading.normal)
        if duals.anchors is None:
            return duals
        (levels, slopes), (old_levels, old_slopes) = self._tangents(reading.foot), duals.anchors
        jumps = safe_divide(safe_norm(slopes - old_slopes), self._cost_slopes)
        anchors = Plane(
            old_levels + reading.shares * (levels - old_levels),
            old_slopes + reading.shares[:, None] * (slopes - old_slopes),
        )
        return duals._replace(anchors=anchors, roughness=jnp.minimum(jumps.max(), 1))

    def charge(self, multipliers: jax.Array, signed: jax.Array) -> jax.Array:
        """The constraints' term. It is not positive within the budget."""
        return jnp.sum(multipliers * signed) - self.offline.budget * multipliers.sum(1).max()

    def least_of(self, plane: Plane, x: jax.Array) -> jax.Array:
        """A lower bound on the plane over the domain, which is tight if it is least at x.

        A domain's `support` may be loose, so a projection first takes the part that points out.
        """
        step = self.reach / _positive(jnp.maximum(self.steepness, safe_norm(plane.slope)), 1.0)
        foot = self.domain.project(pushed := x - step * plane.slope)
        residual = (foot - pushed) / step - plane.slope
        spare = self.domain.support(residual) - residual @ foot
        through_foot = plane.slope @ (foot - self.origin) - spare
        direct = -self.domain.support(-plane.slope) - plane.slope @ self.origin
        return plane.level + jnp.maximum(through_foot, direct)

    def point(self, x: jax.Array) -> jax.Array:
        """In the user's own coordinates."""
        return just_inside(self.offline.domain, self.coordinates.point(x))

    def costs_at(self, x: jax.Array) -> jax.Array:
        return self.offline.costs_at(self.point(x))

    def signed_at(self, x: jax.Array) -> jax.Array:
        return self.offline.signed_at(self.point(x))

    def _tangents(self, x: jax.Array) -> Plane:
        tangent = jax.value_and_grad(lambda x, f: jnp.sum(f(self.point(x))))
        each = jax.vmap(tangent, (None, 0), axis_size=self.offline.lengths.costs)
        values, slopes = each(x, self.offline.costs)
        return Plane(values - slopes @ (x - self.origin), slopes)

    def _slopes(self, x: jax.Array) -> Arrays:
        """The lengths of the gradients: each constraint's, each cost's and the total cost's."""
        offline, slopes = self.offline, self._tangents(x).slope

        def of_round(g: Function) -> jax.Array:
            return safe_norm(tangents(lambda x: offline.signed(g, self.point(x)), x)[1])

        each = jax.vmap(of_round, axis_size=offline.lengths.constraints)
        return each(offline.constraints), safe_norm(slopes), safe_norm(slopes.sum(0))

    def _next_multipliers(
        self, last: jax.Array, signed: jax.Array, weights: jax.Array
    ) -> jax.Array:
        """The proximal step. Under a budget, no round's add up to more than the budget's price."""
        wanted, weight = last + weights * signed, weights[:, 0]

        def capped() -> jax.Array:
            ranked = wanted if wanted.shape[1] == 1 else -jnp.sort(-wanted)
            sums, counts = jnp.cumsum(ranked, 1), jnp.arange(1.0, wanted.shape[1] + 1)

            def cuts(price: jax.Array) -> jax.Array:
                return jax.nn.relu(jnp.max((sums - price) / counts[None], 1))

            # The violation that a price lets through is convex in it, so Newton's steps only rise.
            def newton(search: Arrays) -> Arrays:
                price, _, steps = search
                let_through, slope = jax.value_and_grad(lambda p: jnp.sum(cuts(p) / weight))(price)
                return (
                    price + safe_divide(let_through - self.offline.budget, -slope),
                    price,
                    steps + 1,
                )

            def rising(search: Arrays) -> jax.Array:
                return (
                    ~self.offline.least_violation
                    & (search[0] > search[1])
                    & (search[2] < _NEWTON_STEPS)
                )

            start: Arrays = (jnp.zeros(()), -jnp.ones(()), jnp.int32(0))
            price = jax.nn.relu(jax.lax.while_loop(rising, newton, start)[0])
            return jax.nn.relu(
                wanted - cuts(jnp.where(self.offline.least_violation, 1, price))[:, None]
            )

        return jax.lax.cond(self.offline.summed, capped, lambda: jax.nn.relu(wanted))


def _positive(value: jax.Array, otherwise: Scalar) -> jax.Array:
    return jnp.where(value > 0, value, otherwise)
