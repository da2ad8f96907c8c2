"""Solving the offline problem: which solver, with what slack, and how accurate the result is."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.comparator import ellipsoid, multipliers
from cocojax.comparator.hindsight import Hindsight, Solution, promised_accuracy
from cocojax.comparator.offline import Offline
from cocojax.comparator.refinement import refined
from cocojax.comparator.rounding import SEARCH_ROUNDING, data_rounding
from cocojax.comparator.totals import Lengths
from cocojax.geometry.convex_set import ConvexSet
from cocojax.numerics.summation import Total
from cocojax.numerics.widening import in_float64
from cocojax.protocols import Move
from cocojax.pytree import T, working_dtype

# The ellipsoid method is the finer and takes any kink, but its work grows like d⁴. It comes first
# up to the one dimension, and up to the other it stands behind the method of multipliers.
ELLIPSOID_FIRST, _ELLIPSOID_AT_ALL = 30, 200
# Slacks are tried in this ratio. What one saves grows at least as its square root, as it does where
# a constraint only touches the domain. So it saves no more than the next one adds.
_RATIO = 4
_EASED, _TIGHTER, _OTHER, _LEAST_VIOLATION = range(4)


def search(
    domain: ConvexSet, moves: Move, lengths: Lengths, budget: jax.Array, fine: bool
) -> Hindsight:
    """With `fine`, the point is placed well enough to differentiate at."""
    return in_float64(lambda: _search(refined(domain), moves, lengths, budget, fine))


def _search(
    domain: ConvexSet, moves: Move, lengths: Lengths, budget: jax.Array, fine: bool
) -> Hindsight:
    slack, blank = data_rounding(), Solution.none(domain.center)

    def step(index: jax.Array, done: Solution) -> Solution:
        """Most problems need only the first search, whose slack is the data's rounding.

        If that may be worth too much, a tighter one follows; then an exact one, or if the tighter
        found nothing a looser one. The last is for a problem with nothing feasible.
        """
        eased, tighter = _at(done, _EASED), _at(done, _TIGHTER)
        found = jnp.isfinite(eased.value)
        saving = jnp.minimum(eased.saving, eased.error)
        in_doubt = found & (saving > promised_accuracy() / 10 * jnp.abs(eased.value))
        needed = [True, in_doubt & (slack > SEARCH_ROUNDING), in_doubt, ~found & eased.converged]
        other = jnp.where(jnp.isfinite(tighter.value), SEARCH_ROUNDING, slack * _RATIO)
        solution = _solve(
            Offline(domain, moves, lengths, budget, least_violation=index == _LEAST_VIOLATION),
            jnp.stack([slack, slack / _RATIO, other, 0])[index],
            fine,
            skip=~jnp.array(needed)[index],
            ellipsoid_only=(index == _TIGHTER) | (index == _OTHER),
        )
        return jax.tree.map(lambda leaves, leaf: leaves.at[index].set(leaf), done, solution)

    # A loop, so that the searches share their compiled code.
    done = jax.tree.map(lambda leaf: jnp.stack([leaf] * 4), blank)
    done = jax.lax.fori_loop(jnp.int32(0), jnp.int32(4), step, done)
    *searches, least = (_at(done, index) for index in range(4))
    best = _most_accurate(*searches)
    feasible = jnp.isfinite(best.value)
    # Two searches must agree that nothing is feasible.
    is_infeasible = best.converged & jnp.isfinite(least.value) & (least.value > budget)
    is_infeasible &= least.is_accurate | (least.error <= least.negligible)
    # Rounded up, so that it does do as a budget.
    enough = least.value * (1 + float(np.finfo(working_dtype()).eps))
    return Hindsight(
        action=jnp.where(feasible, best.point, least.point),
        cost=Total(jnp.where(feasible, best.value, 0), jnp.zeros(())),
        feasible=feasible,
        min_budget=jnp.where(feasible, jnp.where(budget > 0, jnp.nan, 0), enough),
        gap=best.gap,
        converged=feasible | is_infeasible,
        error=jnp.where(feasible, best.error, 0),
    )


def _solve(
    offline: Offline, slack: jax.Array, fine: bool, skip: jax.Array, ellipsoid_only: jax.Array
) -> Solution:
    dimension = offline.domain.dimension
    if dimension <= (_ELLIPSOID_AT_ALL if fine else ELLIPSOID_FIRST):
        return ellipsoid.minimise(offline, slack, skip, fine)
    if dimension > _ELLIPSOID_AT_ALL:
        return multipliers.minimise(offline, skip | ellipsoid_only)
    first = multipliers.minimise(offline, skip | ellipsoid_only)
    settled = first.converged & first.is_accurate
    second = ellipsoid.minimise(offline, slack, skip | settled, fine)
    return _chosen(settled, first, second)


def _most_accurate(eased: Solution, tighter: Solution, other: Solution) -> Solution:
    """The exact solution, unless rounding has emptied the feasible set or cut a piece from it.

    That happens to an equality that is given as two constraints, in different units.
    """
    has_tighter = jnp.isfinite(tighter.value)
    best, looser = _chosen(has_tighter, (tighter, eased), (eased, other))
    saving = jax.nn.relu(best.value - looser.value) + best.gap + looser.gap
    best = best._replace(saving=jnp.where(jnp.isfinite(looser.value), saving, best.saving))
    agrees = has_tighter & jnp.isfinite(other.value) & (other.value <= best.value + 2 * saving)
    return _chosen(agrees, other._replace(saving=jnp.zeros(())), best)


def _chosen(condition: jax.Array, one: T, other: T) -> T:
    return jax.tree.map(partial(jnp.where, condition), one, other)


def _at(solutions: Solution, index: int) -> Solution:
    return jax.tree.map(lambda leaves: leaves[index], solutions)
