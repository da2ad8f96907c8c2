"""Solving the offline problem: which solver, with what slack, and how accurate the result is."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.comparator import ellipsoid, multipliers
from cocojax.comparator.cuts import cut_count
from cocojax.comparator.hindsight import Hindsight, Solution, promised_accuracy
from cocojax.comparator.kernel import ByRounds, fused
from cocojax.comparator.offline import Offline, is_cheap
from cocojax.comparator.refinement import refined
from cocojax.comparator.rounding import SEARCH_ROUNDING, data_rounding
from cocojax.comparator.totals import Lengths
from cocojax.compiler.scan.step import Target
from cocojax.core.pytree import T, working_dtype
from cocojax.geometry.convex_set import ConvexSet
from cocojax.numerics.summation import Total
from cocojax.numerics.widening import in_float64
from cocojax.protocols import Move

# The ellipsoid method is more accurate and handles any kink, but its work grows like d⁴. Up to the
# first dimension it is used alone. Up to the second, it is used if the method of multipliers fails.
ELLIPSOID_FIRST, _ELLIPSOID_AT_ALL = 30, 200
# The ratio between two slacks that are tried. The cost that a slack saves grows at least like its
# square root, which is the case where a constraint only touches the domain. So the difference
# between the two solutions bounds what the smaller slack saves.
_RATIO = 4
_RELAXED, _TIGHTER, _OTHER, _LEAST_VIOLATION = range(4)


def search(
    domain: ConvexSet,
    moves: Move,
    lengths: Lengths,
    budget: jax.Array,
    fine: bool,
    target: Target | None,
) -> Hindsight:
    """The best feasible action. With `fine`, it is accurate enough for a derivative."""
    keeps_cuts, stored = not is_cheap(moves, lengths, domain.center), ByRounds.of(moves)
    cuts = (domain.dimension, cut_count(domain.dimension)) if keeps_cuts else ()
    largest = max([cuts, *stored.stored_shapes], key=math.prod)

    def widened() -> Hindsight:
        solve = partial(_search, refined(domain), lengths, budget, fine, keeps_cuts)
        if target is None or domain.dimension > _ELLIPSOID_AT_ALL:
            return solve(moves)  # The compiler would decline a sort of so many coordinates.
        return fused(lambda stored: solve(stored.moves), stored, target, largest)

    return in_float64(widened)


def _search(
    domain: ConvexSet,
    lengths: Lengths,
    budget: jax.Array,
    fine: bool,
    keeps_cuts: bool,
    moves: Move,
) -> Hindsight:
    slack, blank = data_rounding(), Solution.none(domain.center)

    def step(index: jax.Array, done: Solution) -> Solution:
        """One of four searches. Most problems need only the first.

        1. The constraints are relaxed by the rounding error of the data.
        2. If that slack may have lowered the cost too much, a smaller one is tried.
        3. Then none at all; or, if the second search found no point, a larger one.
        4. If the first search found no feasible point, the least total violation is found.
        """
        relaxed, tighter = _at(done, _RELAXED), _at(done, _TIGHTER)
        found = jnp.isfinite(relaxed.value)
        saving = jnp.minimum(relaxed.saving, relaxed.error)
        in_doubt = found & (saving > promised_accuracy() / 10 * jnp.abs(relaxed.value))
        needed = [True, in_doubt & (slack > SEARCH_ROUNDING), in_doubt, ~found & relaxed.converged]
        other = jnp.where(jnp.isfinite(tighter.value), SEARCH_ROUNDING, slack * _RATIO)
        solution = _solve(
            Offline(domain, moves, lengths, budget, least_violation=index == _LEAST_VIOLATION),
            jnp.stack([slack, slack / _RATIO, other, 0])[index],
            fine,
            keeps_cuts,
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
    # Rounded up, so that it is enough when it is passed as a budget.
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
    offline: Offline,
    slack: jax.Array,
    fine: bool,
    keeps_cuts: bool,
    skip: jax.Array,
    ellipsoid_only: jax.Array,
) -> Solution:
    dimension = offline.domain.dimension
    if dimension <= (_ELLIPSOID_AT_ALL if fine else ELLIPSOID_FIRST):
        return ellipsoid.minimise(offline, slack, skip, fine, keeps_cuts)
    if dimension > _ELLIPSOID_AT_ALL:
        return multipliers.minimise(offline, skip | ellipsoid_only)
    first = multipliers.minimise(offline, skip | ellipsoid_only)
    settled = first.converged & first.is_accurate
    second = ellipsoid.minimise(offline, slack, skip | settled, fine, keeps_cuts)
    return _chosen(settled, first, second)


def _most_accurate(relaxed: Solution, tighter: Solution, other: Solution) -> Solution:
    """The solution with no slack, unless rounding has removed all or part of the feasible set.

    That happens to an equality that is given as two inequalities in different units.
    """
    has_tighter = jnp.isfinite(tighter.value)
    best, looser = _chosen(has_tighter, (tighter, relaxed), (relaxed, other))
    saving = jax.nn.relu(best.value - looser.value) + best.gap + looser.gap
    best = best._replace(saving=jnp.where(jnp.isfinite(looser.value), saving, best.saving))
    agrees = has_tighter & jnp.isfinite(other.value) & (other.value <= best.value + 2 * saving)
    return _chosen(agrees, other._replace(saving=jnp.zeros(())), best)


def _chosen(condition: jax.Array, one: T, other: T) -> T:
    return jax.tree.map(partial(jnp.where, condition), one, other)


def _at(solutions: Solution, index: int) -> Solution:
    return jax.tree.map(lambda leaves: leaves[index], solutions)
