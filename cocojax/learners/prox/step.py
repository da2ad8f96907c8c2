"""The proximal step on hinge penalties, and its limit at infinite weights, which is a projection.

Both minimise ½|x − target|² + Σ w_i·max(0, g_i(x)) over a domain, for any convex g_i, by a dual
active-set method. It adds a tangent of the constraint that its cuts underestimate most, and solves
the dual over those cuts. It stops when none is underestimated by more than rounding error.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.pytree import PyTree
from cocojax.geometry.tangents import (
    is_affine,
    stacked_tangents,
    tangents,
    weighted_sum,
    with_sharp_boundary,
)
from cocojax.identity.arithmetic import arithmetic_eps
from cocojax.identity.jit import jit
from cocojax.learners.prox.cuts import Cuts, ProxProblem, ascend
from cocojax.learners.prox.sensitivity import ActiveSet, without_closure
from cocojax.numerics.first_order import first_order_only
from cocojax.numerics.safe import safe_norm
from cocojax.protocols import Domain, Function
from cocojax.runtime.configuration import library_settings

INNER_STEPS = 5000
# The tolerance grows by its first value at this interval of steps, so rounding cannot cycle.
_STEPS_TO_RELAXING = 16
# The loosest tolerance. It is zero below √ε, the accuracy that cuts give on a curved constraint.
_STALLED_PRECISION = 1e-9
_NEAR = 1e-3


class Prox(NamedTuple):
    """A solution. It is NaN if the solver ran out of Newton steps.

    Attributes:
        pull: How far the constraints move it: x = P(target − pull). It has no derivative.
        empty: Whether no point meets the constraints.
    """

    x: jax.Array
    pull: jax.Array
    empty: jax.Array


class _Search(NamedTuple):
    cuts: Cuts
    steps: jax.Array
    finished: jax.Array
    empty: jax.Array


def hinge_prox(
    domain: Domain, target: jax.Array, g: Function, weights: jax.Array, steps: int = INNER_STEPS
) -> Prox:
    """The minimiser, for m finite weights."""
    return _solve(_problem(domain, target, one_round(g), weights[None]), steps, False)[0]


def weighted_prox(
    domain: Domain, target: jax.Array, g: Function, weights: jax.Array, steps: int = INNER_STEPS
) -> Prox:
    """`hinge_prox` with each g_i itself in place of max(0, g_i)."""
    inside = domain.project(target)
    values, gradients = tangents(g, inside)
    gradient = weighted_sum(weights, gradients)
    # A convex function lies above its tangent, so this sum is not negative on the domain.
    floor = jnp.sum(weights * values) - safe_norm(gradient) * domain.diameter
    return hinge_prox(domain, target, _RaisedSum(g, weights, floor), jnp.ones(1), steps)


class _RaisedSum(NamedTuple):
    g: Function
    weights: jax.Array
    floor: jax.Array

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.sum(self.weights * jnp.ravel(self.g(x))) - self.floor


def project_on_constraints(
    domain: Domain,
    target: jax.Array,
    rounds: Function,
    counted: jax.Array,
    steps: int = INNER_STEPS,
) -> Prox:
    """The nearest point that meets the `counted` constraints.

    `rounds` are functions stacked along a leading axis, and `counted` broadcasts to (rounds, m).
    """
    weights = jnp.where(counted, jnp.inf, 0.0)
    return _solve(_problem(domain, target, with_sharp_boundary(rounds), weights), steps, True)[0]


def one_round(g: Function) -> Function:
    """`g` as a stack of one."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], g)


def active_set_at_target(problem: ProxProblem) -> ActiveSet:
    """The active set of a problem whose solution should be at its target, for its derivatives.

    A function with large rounding errors can keep the search from converging. Its cuts are zero
    used if they put the point near the target. Otherwise the derivatives are NaN.
    """
    x, end = _search(problem, most_steps=INNER_STEPS, hard=False)
    last = problem.domain.project(end.cuts.unprojected(problem.target))
    is_near = safe_norm(last - problem.target) <= _NEAR * problem.domain.diameter
    return ActiveSet.of(problem, jnp.where(is_near, last, x), end.cuts)


def _problem(
    domain: Domain, target: jax.Array, rounds: Function, weights: jax.Array
) -> ProxProblem:
    count = jax.eval_shape(lambda g: jax.tree.map(lambda leaf: leaf[0], g)(target), rounds).size
    rounds = without_closure(rounds, len(weights), target)
    return ProxProblem(domain, target, rounds, jnp.broadcast_to(weights, (len(weights), count)))


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _solve(problem: ProxProblem, most_steps: int, hard: bool) -> tuple[Prox, Cuts]:
    x, end = _search(problem, most_steps=most_steps, hard=hard)
    return Prox(x, weighted_sum(end.cuts.multipliers, end.cuts.normals), end.empty), end.cuts


@_solve.defjvp  # type: ignore[arg-type]
@library_settings()
def _solve_jvp(
    most_steps: int, hard: bool, primals: tuple[ProxProblem], tangents: tuple[ProxProblem]
) -> PyTree:
    prox, cuts = solved = _solve(primals[0], most_steps, hard)
    problem, x, cuts = jax.lax.stop_gradient((primals[0], prox.x, cuts))
    # With no solution the point is discarded, and its tangent must not be NaN.
    cuts = jax.tree.map(partial(jnp.where, prox.empty), Cuts.none(*cuts.points.shape), cuts)
    moved = ActiveSet.of(problem, x, cuts).point_tangent(problem, tangents[0])
    zero, zero_cuts = jax.custom_derivatives.zero_from_primal(solved)
    return solved, (zero._replace(x=first_order_only(moved, prox.x)), zero_cuts)


@jit("most_steps", "hard")
def _search(problem: ProxProblem, most_steps: int, hard: bool) -> tuple[jax.Array, _Search]:
    domain, target, rounds, weights = problem
    tangents_at, affine = stacked_tangents(rounds, len(weights), target), is_affine(rounds)
    weights = weights.ravel()
    # At most d cuts are independent, beside one for each constraint that is at its full weight.
    slots = target.size + 2 + (0 if hard else weights.size)
    slots = min(slots, weights.size) if affine else slots
    rounding = 2 * arithmetic_eps()
    size = safe_norm(target) + safe_norm(domain.center)
    farthest = safe_norm(target - domain.center) + domain.diameter

    def precision(search: _Search) -> jax.Array:
        return rounding * (1 + search.steps.astype(target.dtype) / _STEPS_TO_RELAXING)

    def tolerance(search: _Search) -> jax.Array:
        return precision(search) * (size + jnp.sum(search.cuts.multipliers))

    def newton_step(first: jax.Array, search: _Search) -> _Search:
        enough = tolerance(search)
        if not affine:  # Newton's steps can crawl between two nearly parallel cuts of one curve.
            stalled = jnp.exp2(
                jax.nn.relu(search.steps - first - _STEPS_TO_RELAXING).astype(float) / 4
            )
            enough *= jnp.maximum(1, jnp.minimum(stalled, _STALLED_PRECISION / precision(search)))
        cuts, optimal = ascend(search.cuts, domain, target, enough)
        x = domain.project(cuts.unprojected(target))
        dual = jnp.sum((x - target) ** 2) / 2 + jnp.sum(cuts.multipliers * cuts.values(x))
        empty = hard & (dual > farthest**2)  # No point of the domain is so far from the target.
        return _Search(cuts, search.steps + 1, optimal | empty, empty)

    def with_next_cut(search: _Search) -> _Search:
        cuts, x = search.cuts, domain.project(search.cuts.unprojected(target))
        values, gradients, lengths = tangents_at(x)
        owns = jnp.arange(weights.size)[None] == cuts.owners[:, None]
        steepest = 0 if affine else jnp.max(jnp.where(owns, cuts.lengths[:, None], 0), axis=0)
        # A zero gradient takes the scale of its owner's other cuts, so that they can be compared.
        lengths = jnp.where(lengths > 0, lengths, jnp.where(steepest > 0, steepest, 1))
        if hard:  # Rounding could make a feasible set with no volume look empty.
            values -= rounding * size * lengths
        if affine:  # One cut is the whole constraint.
            underestimate = jnp.where(owns.any(axis=0), 0, values * (1 - rounding) / lengths)
        else:
            modelled = jnp.max(jnp.where(owns, (cuts.lengths * cuts.values(x))[:, None], 0), axis=0)
            missed = values * (1 - 3 * precision(search)) - jax.nn.relu(modelled)
            underestimate = missed / jnp.maximum(lengths, steepest)
        underestimate = jnp.where(weights == 0, 0, underestimate)

        worst = jnp.argmax(underestimate).astype(jnp.int32)
        finished = search.empty | (underestimate[worst] <= 3 * tolerance(search))
        length, normal = lengths[worst], gradients[worst] / lengths[worst]
        offset = values[worst] / length - jnp.sum(normal * x)
        cut = Cuts(worst, x, normal, offset, length, 1 / (length * weights[worst]), jnp.zeros(()))
        chosen = (jnp.arange(slots) == jnp.argmin(cuts.used)) & ~finished
        cuts = jax.tree.map(lambda old, new: jnp.where(chosen, new[None].T, old.T).T, cuts, cut)
        failed = ~finished & (search.cuts.used.all() | jnp.isnan(underestimate[worst]))
        return _Search(cuts, jnp.where(failed, most_steps, search.steps), finished, search.empty)

    def unfinished(search: _Search) -> jax.Array:
        return ~search.finished & (search.steps < most_steps)

    def improve(search: _Search) -> _Search:
        search = with_next_cut(search)
        solved = jax.lax.while_loop(unfinished, partial(newton_step, search.steps), search)
        return solved._replace(finished=search.finished | solved.empty)

    no = jnp.asarray(False)
    start = _Search(Cuts.none(slots, target.size), jnp.int32(0), no, no)
    end = jax.lax.while_loop(unfinished, improve, start)
    return jnp.where(end.finished, domain.project(end.cuts.unprojected(target)), jnp.nan), end
