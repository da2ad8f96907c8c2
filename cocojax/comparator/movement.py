"""How the minimum of a convex programme moves with its functions.

The ellipsoid method gives no multipliers. A prox from the minimiser stays there, and its dual has
them, for every piece of a kinked cost or constraint.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cocojax.learners.prox.cuts import Programme
from cocojax.learners.prox.step import contact, one_round
from cocojax.numerics.safe import safe_norm, unit
from cocojax.protocols import Domain
from cocojax.pytree import PyTree, pytree_dataclass, static

# The prox's step, in diameters. A longer one gives finer multipliers, but takes more cuts.
_STEP = 0.25

# From the inputs and x to the objective and the constraint, which holds where it is at most 0.
Pair = Callable[[Any, jax.Array], jax.Array]


@pytree_dataclass
class _Shifted:
    inputs: PyTree
    shifts: jax.Array
    pair: Pair = static()

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.pair(self.inputs, x) - self.shifts


def movement(
    pair: Pair, best: jax.Array, primals: tuple[Domain, PyTree], tangents: tuple[Domain, PyTree]
) -> tuple[jax.Array, jax.Array]:
    """The changes in the least objective and in `best`, for those in the domain and the inputs."""
    domain, inputs = primals
    objective, constraint = pair(inputs, best)
    steepness = _steepness(lambda x: pair(inputs, x)[0], domain, best)
    weight = jnp.where(steepness * domain.diameter > 0, _STEP * domain.diameter / steepness, 1)
    # The objective is raised clear of its hinge, and the constraint eased to hold at `best`.
    clearance = jnp.where(steepness > 0, steepness, 1) * domain.diameter
    floor = objective - jnp.abs(objective) - clearance
    shifts = jnp.stack([floor, jax.nn.relu(constraint)])

    def prox(domain: Domain, inputs: PyTree) -> Programme:
        rounds = one_round(_Shifted(inputs, shifts, pair))
        return Programme(domain, best, rounds, jnp.stack([weight, jnp.inf])[None])

    programme, tangent = jax.jvp(prox, primals, tangents)
    found = contact(programme)
    return (
        found.value_tangent(programme, tangent) / weight,
        found.point_tangent(programme, tangent, target_follows=True),
    )


def _steepness(
    objective: Callable[[jax.Array], jax.Array], domain: Domain, best: jax.Array
) -> jax.Array:
    """The scale of the objective's gradient. At `best` alone it could be zero."""
    stride = domain.diameter * unit(jnp.linspace(1, -0.5, best.size))
    probes = jax.vmap(domain.project)(jnp.stack([best, best + stride, best - stride]))
    return jnp.max(safe_norm(jax.vmap(jax.grad(objective))(probes)))
