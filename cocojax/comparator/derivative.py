"""The derivative of the offline problem's solution with respect to its functions.

It needs Lagrange multipliers, which the ellipsoid method does not give. A proximal step from the
minimiser stays there, and its dual gives them, for every piece of a kinked cost or constraint.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.comparator.equilibration import Region, Scaling
from cocojax.comparator.hindsight import Hindsight
from cocojax.comparator.offline import Offline, just_inside
from cocojax.comparator.refinement import refined
from cocojax.comparator.totals import Lengths
from cocojax.core.pytree import Array, pytree_dataclass, static
from cocojax.geometry.convex_set import ConvexSet, as_convex_set
from cocojax.geometry.tangents import tangents, values_at, with_sharp_boundary
from cocojax.jax_internals.batching import vmap
from cocojax.learners.prox.cuts import ProxProblem
from cocojax.learners.prox.step import active_set_at_target, one_round
from cocojax.numerics.safe import largest, safe_norm, unit
from cocojax.protocols import Domain, Function

# The proximal step's length, in diameters. A longer one gives better multipliers, but more cuts.
_STEP = 0.25


class Inputs(NamedTuple):
    domain: Domain
    costs: Function
    constraints: Function
    budget: jax.Array


@pytree_dataclass
class _ObjectiveAndConstraint:
    """The objective and the constraint of the search that found the action, less `shifts`.

    Attributes:
        sizes: Each constraint is divided by its own, so that their units do not matter.
    """

    inputs: Inputs
    scaling: Scaling
    sizes: jax.Array
    feasible: jax.Array
    shifts: jax.Array
    rounds: Lengths = static()

    def __call__(self, u: jax.Array) -> jax.Array:
        domain, costs, constraints, budget = self.inputs
        x = just_inside(domain, self.scaling.point(u))
        total = jnp.sum(jax.nn.relu(values_at(constraints, x, self.rounds.constraints)))
        each = vmap(lambda g, sizes: jnp.ravel(g(x)) / sizes)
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


def derivative(
    best: Hindsight, inputs: Inputs, changes: Inputs, rounds: Lengths
) -> tuple[jax.Array, jax.Array]:
    """The tangents of the optimal value and of the action, given those of the inputs."""
    offline = Offline(
        as_convex_set(inputs.domain), inputs[1:3], rounds, inputs.budget, ~best.feasible
    )
    region = Region.near(offline, action := just_inside(offline.domain, best.action))
    sizes = _sizes(offline, action, region)

    def functions_of(inputs: Inputs, shifts: jax.Array) -> _ObjectiveAndConstraint:
        scaling = Scaling.of(refined(as_convex_set(inputs.domain)), region)
        return _ObjectiveAndConstraint(inputs, scaling, sizes, best.feasible, shifts, rounds)

    functions = functions_of(inputs, jnp.zeros(2))
    u, diameter = functions.scaling.of_point(best.action), 2 * functions.scaling.radius
    (objective, constraint), gradient_scale = functions(u), _gradient_scale(functions, u, diameter)
    weight = jnp.where(gradient_scale > 0, _STEP * diameter / gradient_scale, 1)
    # Shift the objective so that it is positive, and relax the constraint to hold at the action.
    floor = (
        objective - jnp.abs(objective) - jnp.where(gradient_scale > 0, gradient_scale, 1) * diameter
    )
    shifts = jnp.stack([floor, jax.nn.relu(constraint)])

    def prox(inputs: Inputs) -> ProxProblem:
        functions = functions_of(inputs, shifts)
        domain = _Neighbourhood(functions.scaling.domain, u, diameter)
        return ProxProblem(domain, u, one_round(functions), jnp.stack([weight, jnp.inf])[None])

    problem, change = jax.jvp(prox, (inputs,), (changes,))
    found = active_set_at_target(problem)
    moved = found.point_tangent(problem, change, target_follows=True)
    return found.value_tangent(problem, change) / weight, functions.scaling.step(moved)


def _sizes(offline: Offline, x: jax.Array, region: Region) -> jax.Array:
    def of_round(g: Function) -> jax.Array:
        values, gradients = tangents(with_sharp_boundary(g), x)
        sizes = jnp.abs(values) + safe_norm(gradients * region.reaches[None])
        return jnp.where(sizes > 0, sizes, 1)

    return vmap(of_round, axis_size=offline.lengths.constraints)(offline.constraints)


def _gradient_scale(
    functions: _ObjectiveAndConstraint, u: jax.Array, diameter: jax.Array
) -> jax.Array:
    """The scale of the objective's gradient. At the minimiser alone it could be zero."""
    offset = diameter * unit(jnp.linspace(1, -0.5, u.size))
    probes = vmap(functions.scaling.domain.project)(jnp.stack([u, u + offset, u - offset]))
    return jnp.nanmax(safe_norm(vmap(jax.grad(lambda u: functions(u)[0]))(probes)))
