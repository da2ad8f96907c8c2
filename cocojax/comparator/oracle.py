"""The separation oracle of the ellipsoid method: cuts from the domain, constraints and cost."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.comparator.offline import Offline, just_inside, total_violation
from cocojax.comparator.rounding import SEARCH_ROUNDING, data_rounding, sizes_at, terms_of
from cocojax.core.pytree import Arrays
from cocojax.geometry.convex_set import ConvexSet
from cocojax.geometry.tangents import tangents, with_sharp_boundary
from cocojax.identity.structure import Structure
from cocojax.numerics.safe import safe_divide, safe_norm


class Answer(NamedTuple):
    """The objective, and the one constraint that matters most at a point.

    Attributes:
        gradient: The objective's gradient.
        normal: The constraint's gradient.
        tolerance: The constraint counts as met while it is at most this.
    """

    objective: jax.Array
    gradient: jax.Array
    constraint: jax.Array
    normal: jax.Array
    tolerance: jax.Array


def domain_cut(domain: ConvexSet, x: jax.Array) -> Arrays:
    """A value that is positive outside the domain, and its gradient.

    A user's domain may have no interior, so it gets some slack. Otherwise no centre would be in it.
    """
    excess, normal = jax.value_and_grad(domain.excess)(x)
    if Structure(domain).is_built_in:
        return excess, normal
    tolerance = 4 * data_rounding() * safe_norm(normal * sizes_at(domain, x))
    return excess - tolerance - SEARCH_ROUNDING * domain.diameter * safe_norm(normal), normal


def point_to_ask(offline: Offline, x: jax.Array) -> jax.Array:
    """A point of the domain near x, which `domain_cut` has accepted."""
    if Structure(offline.domain).is_built_in:
        return x
    return just_inside(offline.domain, offline.domain.project(x))


def oracle(offline: Offline, x: jax.Array, slack: jax.Array, to_beat: jax.Array) -> Answer:
    """The answer at x. If its cost is above `to_beat`, the constraints are not evaluated.

    They then count as met, since the cost alone rules x out.
    """
    cost, cost_gradient = jax.value_and_grad(lambda x: offline.costs_at(x).sum())(x)
    sizes, zero = sizes_at(offline.domain, x), jnp.zeros(())

    def of_total() -> Arrays:
        total, normal = jax.value_and_grad(lambda x: total_violation(offline.signed_at(x)))(x)
        return total - offline.budget, normal, slack * offline.terms_of_total(normal, sizes)

    def of_worst() -> Arrays:
        signed = offline.sharp_at(x)

        def of_one(scores: jax.Array) -> Arrays:
            """The constraint that has the highest score, or a score of NaN."""
            t = jnp.argmax(scores.max(1))
            i = jnp.argmax(scores[t])
            g = with_sharp_boundary(jax.tree.map(lambda leaf: leaf[t], offline.constraints))
            return signed[t, i], tangents(g, x)[1][i], slack * terms_of(g, x, sizes)[i]

        worst = value, _, tolerance = of_one(signed)
        # If that one is within its tolerance, another in smaller units may not be.
        return jax.lax.cond(
            (value > 0) & (value <= tolerance),
            lambda: of_one(safe_divide(signed, offline.terms_at(x, sizes))),
            lambda: worst,
        )

    is_ruled_out = (cost > to_beat) & jnp.isfinite(cost + safe_norm(cost_gradient))
    value, normal, tolerance = jax.lax.switch(
        jnp.where(is_ruled_out & ~offline.least_violation, 0, jnp.where(offline.summed, 1, 2)),
        [lambda: (zero, jnp.zeros_like(x), zero), of_total, of_worst],
    )
    return jax.tree.map(
        partial(jnp.where, offline.least_violation),
        Answer(value, normal, zero, normal, zero),
        Answer(cost, cost_gradient, value, normal, tolerance),
    )
