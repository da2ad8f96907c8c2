"""The augmented Lagrangian of the offline problem, and the lower bounds that it gives.

For any multipliers and any point, the tangent `Plane` lies below the objective on the feasible set.
So the lower bound is proved whatever steps the search takes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.comparator.equilibration import Region, Scaling
from cocojax.comparator.offline import Offline, just_inside
from cocojax.core.pytree import Arrays, Scalar
from cocojax.geometry.functions import is_opaque, is_smooth
from cocojax.geometry.tangents import tangents
from cocojax.jax_internals.batching import vmap
from cocojax.numerics.safe import safe_divide, safe_norm, unit
from cocojax.protocols import Function

_NEWTON_STEPS = 50


class Plane(NamedTuple):
    """The affine function level + slope·(x − origin), or one for each round.

    The origin is the point where the search starts.
    """

    level: jax.Array
    slope: jax.Array


class Duals(NamedTuple):
    """The dual variables and the penalty, which are fixed within a stage.

    Attributes:
        multipliers: One for each constraint of each round.
        normal: The multiplier of the constraint that x is in the domain. It is a normal vector.
        anchors: A plane below each round's cost, if the costs may have kinks. Each cost is smoothed
            towards its plane, which acts as the multiplier of its kinks.
        roughness: The latest relative distance between the costs' gradients and the anchors'
            slopes. It sets how much the costs are smoothed.
        penalty: The weight of the squared distance outside a constraint, after scaling.
    """

    multipliers: jax.Array
    normal: jax.Array
    anchors: Plane | None
    roughness: jax.Array
    penalty: jax.Array


class Evaluation(NamedTuple):
    """The Lagrangian at a point.

    Attributes:
        plane: The tangent of the plain Lagrangian, under the updated multipliers.
        multipliers: The constraints' updated multipliers.
        normal: The domain's updated multiplier.
        projected: The point of the domain at which `normal` is a normal vector.
        shares: For each round, the weight on its cost's tangent. The rest is on its anchor.
    """

    plane: Plane
    multipliers: jax.Array
    normal: jax.Array
    projected: jax.Array
    shares: jax.Array

    @property
    def gradient(self) -> jax.Array:
        return self.plane.slope + self.normal


class Lagrangian:
    """The augmented Lagrangian, in the scaled scaling of equilibration.py.

    Attributes:
        radius: The radius of the region where the solution probably lies.
        slopes: A typical gradient norm of each constraint.
        gradient_scale: A typical gradient norm of the objective.
    """

    def __init__(self, offline: Offline, region: Region) -> None:
        scaling = Scaling.of(offline.domain, region)
        self.offline, self.scaling, self.domain = offline, scaling, scaling.domain
        self.origin = self.domain.project(scaling.of_point(region.middle))
        self.radius = region.size * scaling.radius
        # A domain that cannot be rescaled keeps its units, but the L-BFGS steps are still scaled.
        lengths = scaling.reaches
        self.step_units = jnp.where(lengths > 0, lengths / lengths.max(), 1)
        least_violation = offline.least_violation

        offset = self.radius * unit(jnp.linspace(1, -0.5, self.origin.size))
        probes = vmap(self.domain.project)(self.origin[None] + jnp.stack([offset, -offset]))
        slopes, self._cost_slopes, totals = (
            norms.max(0) for norms in jax.lax.map(self._slopes, probes)
        )
        slopes = jnp.where(self.offline.summed, slopes.max(1, keepdims=True), slopes)
        self.slopes = _positive(slopes, _positive(slopes.max(), 1.0))
        gradient_scale = jnp.maximum(totals, safe_norm(self._cost_slopes))
        self.gradient_scale = _positive(
            jnp.where(least_violation, safe_norm(slopes[:, 0]), gradient_scale), 1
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

    def evaluate(self, duals: Duals, x: jax.Array) -> Evaluation:
        """Evaluate it at x, by one forward and one backward pass over the rounds."""
        stiffness = duals.penalty * self.gradient_scale / self.radius
        projected = self.domain.project(shifted := x + duals.normal / stiffness)

        def values(x: jax.Array) -> Arrays:
            # A user's function may be undefined outside the domain, so its tangent stands in.
            parts = (self.costs_at, self.offline.costs), (self.signed_at, self.offline.constraints)
            return tuple(
                jnp.add(*jax.jvp(at, (projected,), (x - projected,))) if is_opaque(h) else at(x)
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
        level = counted * model.sum() + self.constraint_term(multipliers, signed)
        plane = Plane(level - slope @ (x - self.origin), slope)
        return Evaluation(plane, multipliers, stiffness * (shifted - projected), projected, shares)

    def next_duals(self, duals: Duals, evaluation: Evaluation) -> Duals:
        duals = duals._replace(multipliers=evaluation.multipliers, normal=evaluation.normal)
        if duals.anchors is None:
            return duals
        (levels, slopes), (old_levels, old_slopes) = (
            self._tangents(evaluation.projected),
            duals.anchors,
        )
        jumps = safe_divide(safe_norm(slopes - old_slopes), self._cost_slopes)
        anchors = Plane(
            old_levels + evaluation.shares * (levels - old_levels),
            old_slopes + evaluation.shares[:, None] * (slopes - old_slopes),
        )
        return duals._replace(anchors=anchors, roughness=jnp.minimum(jumps.max(), 1))

    def constraint_term(self, multipliers: jax.Array, signed: jax.Array) -> jax.Array:
        """The constraints' part of the Lagrangian. It is not positive within the budget."""
        return jnp.sum(multipliers * signed) - self.offline.budget * multipliers.sum(1).max()

    def least_of(self, plane: Plane, x: jax.Array) -> jax.Array:
        """A lower bound on the plane over the domain, which is tight if it is least at x.

        A domain's `support` may be loose. So a projection first removes the part of the slope that
        is normal to the domain, and `support` bounds only the rest.
        """
        step = self.radius / _positive(
            jnp.maximum(self.gradient_scale, safe_norm(plane.slope)), 1.0
        )
        projected = self.domain.project(shifted := x - step * plane.slope)
        residual = (projected - shifted) / step - plane.slope
        spare = self.domain.support(residual) - residual @ projected
        by_projection = plane.slope @ (projected - self.origin) - spare
        direct = -self.domain.support(-plane.slope) - plane.slope @ self.origin
        return plane.level + jnp.maximum(by_projection, direct)

    def point(self, x: jax.Array) -> jax.Array:
        """The point in the user's scaling."""
        return just_inside(self.offline.domain, self.scaling.point(x))

    def costs_at(self, x: jax.Array) -> jax.Array:
        return self.offline.costs_at(self.point(x))

    def signed_at(self, x: jax.Array) -> jax.Array:
        return self.offline.signed_at(self.point(x))

    def _tangents(self, x: jax.Array) -> Plane:
        tangent = jax.value_and_grad(lambda x, f: jnp.sum(f(self.point(x))))
        each = vmap(tangent, (None, 0), axis_size=self.offline.lengths.costs)
        values, slopes = each(x, self.offline.costs)
        return Plane(values - slopes @ (x - self.origin), slopes)

    def _slopes(self, x: jax.Array) -> Arrays:
        """The gradient norms of each constraint, of each cost and of the total cost."""
        offline, slopes = self.offline, self._tangents(x).slope

        def of_round(g: Function) -> jax.Array:
            return safe_norm(tangents(lambda x: offline.signed(g, self.point(x)), x)[1])

        each = vmap(of_round, axis_size=offline.lengths.constraints)
        return each(offline.constraints), safe_norm(slopes), safe_norm(slopes.sum(0))

    def _next_multipliers(
        self, last: jax.Array, signed: jax.Array, weights: jax.Array
    ) -> jax.Array:
        """The multipliers' update.

        With a budget, each round's multipliers add up to at most the budget's own, `price`.
        """
        wanted, weight = last + weights * signed, weights[:, 0]

        def capped() -> jax.Array:
            ranked = wanted if wanted.shape[1] == 1 else -jnp.sort(-wanted)
            sums, counts = jnp.cumsum(ranked, 1), jnp.arange(1.0, wanted.shape[1] + 1)

            def cuts(price: jax.Array) -> jax.Array:
                return jax.nn.relu(jnp.max((sums - price) / counts[None], 1))

            # The total violation is convex in the price, so Newton's iterates only increase.
            def newton(search: Arrays) -> Arrays:
                price, _, steps = search
                violation, slope = jax.value_and_grad(lambda p: jnp.sum(cuts(p) / weight))(price)
                return (
                    price + safe_divide(violation - self.offline.budget, -slope),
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
