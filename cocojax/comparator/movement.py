"""How the solution of the offline problem moves with its functions.

The ellipsoid method gives no multipliers. A prox from the minimiser stays there, and its dual has
them, for every piece of a kinked cost or constraint.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.comparator.equilibration import Coordinates, Region
from cocojax.comparator.hindsight import Hindsight
from cocojax.comparator.offline import Offline, just_inside
from cocojax.comparator.refinement import refined
from cocojax.comparator.totals import Lengths
from cocojax.geometry.convex_set import ConvexSet, as_convex_set
from cocojax.geometry.tangents import tangents, values_at, with_sharp_boundary
from cocojax.learners.prox.cuts import Programme
from cocojax.learners.prox.step import contact, one_round
from cocojax.numerics.safe import largest, safe_norm, unit
from cocojax.protocols import Domain, Function
from cocojax.pytree import Array, pytree_dataclass, static

# The prox's step, in diameters. A longer one gives finer multipliers, but takes more cuts.
_STEP = 0.25


class Inputs(NamedTuple):
    domain: Domain
    costs: Function
    constraints: Function
    budget: jax.Array


@pytree_dataclass
class _Pair:
    """The objective and the constraint of the search that found the action, less `shifts`.

    Attributes:
        sizes: Each constraint is divided by its own, so that their units do not matter.
    """

    inputs: Inputs
    coordinates: Coordinates
    sizes: jax.Array
    feasible: jax.Array
    shifts: jax.Array
    rounds: Lengths = static()

    def __call__(self, u: jax.Array) -> jax.Array:
        domain, costs, constraints, budget = self.inputs
        x = just_inside(domain, self.coordinates.point(u))
        total = jnp.sum(jax.nn.relu(values_at(constraints, x, self.rounds.constraints)))
        each = jax.vmap(lambda g, sizes: jnp.ravel(g(x)) / sizes)
        worst = largest(each(with_sharp_boundary(constraints), self.sizes).ravel())
        cost = values_at(costs, x, self.rounds.costs).sum()
        within = jnp.stack([cost, jnp.where(budget > 0, total - budget, worst)])
        return jnp.where(self.feasible, within, jnp.stack([total, -1])) - self.shifts


@pytree_dataclass
class _Neighbourhood:
    """A domain, with the centre and the size of the part that matters. They set the tolerances."""

    whole: ConvexSet
    center: jax.Array
    diameter: jax.Array

    def project(self, x: Array) -> jax.Array:
        return self.whole.project(x)


def movement(
    best: Hindsight, inputs: Inputs, changes: Inputs, rounds: Lengths
) -> tuple[jax.Array, jax.Array]:
    """The changes in the least objective and in the action, for those in the inputs."""
    offline = Offline(
        as_convex_set(inputs.domain), inputs[1:3], rounds, inputs.budget, ~best.feasible
    )
    region = Region.near(offline, action := just_inside(offline.domain, best.action))
    sizes = _sizes(offline, action, region)

    def pair_of(inputs: Inputs, shifts: jax.Array) -> _Pair:
        coordinates = Coordinates.of(refined(as_convex_set(inputs.domain)), region)
        return _Pair(inputs, coordinates, sizes, best.feasible, shifts, rounds)

    pair = pair_of(inputs, jnp.zeros(2))
    u, diameter = pair.coordinates.of_point(best.action), 2 * pair.coordinates.radius
    (objective, constraint), steepness = pair(u), _steepness(pair, u, diameter)
    weight = jnp.where(steepness > 0, _STEP * diameter / steepness, 1)
    # The objective is raised clear of its hinge, and the constraint eased to hold at the action.
    floor = objective - jnp.abs(objective) - jnp.where(steepness > 0, steepness, 1) * diameter
    shifts = jnp.stack([floor, jax.nn.relu(constraint)])

    def prox(inputs: Inputs) -> Programme:
        pair = pair_of(inputs, shifts)
        domain = _Neighbourhood(pair.coordinates.domain, u, diameter)
        return Programme(domain, u, one_round(pair), jnp.stack([weight, jnp.inf])[None])

    programme, change = jax.jvp(prox, (inputs,), (changes,))
    found = contact(programme)
    moved = found.point_tangent(programme, change, target_follows=True)
    return found.value_tangent(programme, change) / weight, pair.coordinates.step(moved)


def _sizes(offline: Offline, x: jax.Array, region: Region) -> jax.Array:
    def of_round(g: Function) -> jax.Array:
        values, gradients = tangents(with_sharp_boundary(g), x)
        sizes = jnp.abs(values) + safe_norm(gradients * region.reaches[None])
        return jnp.where(sizes > 0, sizes, 1)

    return jax.vmap(of_round, axis_size=offline.lengths.constraints)(offline.constraints)


def _steepness(pair: _Pair, u: jax.Array, diameter: jax.Array) -> jax.Array:
    """The scale of the objective's gradient. At the minimiser alone it could be zero."""
    stride = diameter * unit(jnp.linspace(1, -0.5, u.size))
    probes = jax.vmap(pair.coordinates.domain.project)(jnp.stack([u, u + stride, u - stride]))
    return jnp.nanmax(safe_norm(jax.vmap(jax.grad(lambda u: pair(u)[0]))(probes)))
