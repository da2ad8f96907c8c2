"""The method of multipliers (augmented Lagrangian). Each step is one pass over the rounds.

L-BFGS minimises the augmented Lagrangian under fixed multipliers. That is one stage. It ends when
what is left to gain is less than the error that the multipliers cause, and those are then updated.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.comparator.equilibration import Region
from cocojax.comparator.hindsight import Solution, promised_accuracy
from cocojax.comparator.lagrangian import Duals, Evaluation, Lagrangian, Plane
from cocojax.comparator.offline import Offline, just_inside, total_violation
from cocojax.comparator.rounding import data_rounding, sizes_at
from cocojax.core.pytree import Arrays, Flag, Scalar, working_dtype
from cocojax.geometry.convex_set import reaches_of
from cocojax.numerics.quasi_newton import Lbfgs
from cocojax.numerics.safe import safe_divide, safe_norm

# Progress is checked at this interval. From the second number of checks on, the tolerances are
# gradually relaxed, over as many checks again.
_STEPS_A_CHECK, _CHECKS_TO_RELAXING, _MOST_CHECKS = 20, 200, 1000
# After this many checks, the problem's scale is estimated again, at the current point.
_CHECKS_TO_RESCALING = 50
# In checks. The penalty may be raised after a quick stage. A long one is cut short, and lowers it.
_QUICK_STAGE, _LONGEST_STAGE = 20, 50
_FIRST_PENALTY, _LEAST_PENALTY, _MOST_PENALTY = 3.0, 1e-6, 1e12
# A linear programme takes a quarter as many steps with this many L-BFGS pairs as with 30.
_MOST_PAIRS = 300
# The target for the duality gap, relative to the objective. It is relaxed to half the accuracy that
# the status OK promises.
_TARGET_GAPS = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-8}
# The tolerance on a constraint, relative to its terms, at first and when fully relaxed. It is never
# less than the rounding error of the data.
_SLACK, _LAST_SLACK = 1e-9, 1e-6
# What float64 can resolve, as a fraction of a function's change across the whole domain.
_RESOLUTION = 1e-14


class _Stage(NamedTuple):
    """A stage. It `began` at that check, when the multipliers caused a gap of `error`."""

    duals: Duals
    penalty_ratio: jax.Array
    began: jax.Array
    error: jax.Array


class _Search(NamedTuple):
    """`point` is the latest iterate, and `best` the most accurate one that was feasible."""

    lbfgs: Lbfgs
    stage: _Stage
    point: jax.Array
    best: Solution
    lower_bound: jax.Array
    checks: jax.Array
    solved: jax.Array
    infeasible: jax.Array

    @classmethod
    def start(cls, lagrangian: Lagrangian, checks: jax.Array) -> "_Search":
        origin, far, no = lagrangian.origin, jnp.full((), jnp.inf), jnp.asarray(False)
        scale = lagrangian.radius / (_FIRST_PENALTY * lagrangian.gradient_scale)
        lbfgs = Lbfgs.start(
            origin / lagrangian.step_units, scale, min(2 * origin.size, _MOST_PAIRS)
        )
        stage = _Stage(lagrangian.first_duals(_FIRST_PENALTY), jnp.ones(()), checks, far)
        nothing = Solution.none(point := lagrangian.point(origin))._replace(gap=far, converged=no)
        return cls(lbfgs, stage, point, nothing, -far, checks, no, no)

    @property
    def unfinished(self) -> jax.Array:
        finite = ~jnp.isnan(self.best.value) & jnp.isfinite(self.lbfgs.gradient).all()
        return ~(self.solved | self.infeasible) & finite & (self.checks < _MOST_CHECKS)


def minimise(offline: Offline, skip: Flag) -> Solution:
    """With `skip`, which may be traced, no work is done."""
    domain, zero = offline.domain, jnp.int32(0)

    def attempt(last: tuple[Region, _Search]) -> tuple[Region, _Search]:
        """Continue the last search, or restart it if the problem's scale was misjudged."""
        region, search = last
        found = Region.near(offline, just_inside(offline.domain, search.point))
        restarts = (search.checks == 0) | ~found.is_like(region)
        region = jax.tree.map(partial(jnp.where, restarts), found, region)
        lagrangian, limit = Lagrangian(offline, region), 3 * search.checks + _CHECKS_TO_RESCALING
        start = _Search.start(lagrangian, search.checks)
        return region, jax.lax.while_loop(
            lambda search: search.unfinished & (search.checks < limit),
            partial(_after_check, lagrangian),
            jax.tree.map(partial(jnp.where, restarts), start, search),
        )

    whole = Region.whole(domain)
    shapes = jax.eval_shape(lambda: _Search.start(Lagrangian(offline, whole), zero))
    blank = jax.tree.map(jnp.zeros_like, shapes)._replace(solved=jnp.asarray(skip))
    # However loose the bounds, this point is no farther from the solution than zero is.
    nearest_to_zero = domain.project(jnp.zeros(domain.dimension))
    blank = blank._replace(point=nearest_to_zero)
    _, end = jax.lax.while_loop(lambda last: last[1].unfinished, attempt, (whole, blank))
    found = end.best.converged
    value = jnp.where(found, end.best.value, jnp.inf)
    return end.best._replace(value=value, converged=found | end.infeasible)


def _after_check(lagrangian: Lagrangian, search: _Search) -> _Search:
    offline, gap = lagrangian.offline, _TARGET_GAPS[working_dtype()]
    stage, checks = search.stage._replace(penalty_ratio=jnp.ones(())), search.checks + 1
    lbfgs, evaluation = _after_steps(lagrangian, search.stage, search.lbfgs)
    x, least = evaluation.projected, lagrangian.least_of(evaluation.plane, evaluation.projected)
    lower_bound, signed = jnp.fmax(search.lower_bound, least), lagrangian.signed_at(x)
    point, least_gap = lagrangian.point(x), _least_provable_gap(lagrangian, evaluation)
    value, saving = offline.objective(point, signed), _saving(offline, signed, evaluation)
    latest = Solution(
        point, value, jnp.abs(value - lower_bound), saving, 10 * least_gap, jnp.bool(True)
    )

    relaxation = jnp.clip(checks / _CHECKS_TO_RELAXING - 1, 0, 1).astype(float)
    slack = _SLACK * (_LAST_SLACK / _SLACK) ** relaxation

    # Rounded data may leave no point exactly feasible. Later iterates are then worse, so the best
    # one is kept.
    last_chance = checks >= _MOST_CHECKS
    is_better = (latest.is_accurate | last_chance) & (latest.error < search.best.error)
    is_better = jax.lax.cond(is_better, lambda: _is_feasible(offline, point, slack), lambda: False)
    best = jax.tree.map(partial(jnp.where, is_better | jnp.isnan(value)), latest, search.best)
    best = best._replace(converged=best.converged & ~jnp.isnan(value))
    target = gap * (promised_accuracy() / gap / 2) ** relaxation * jnp.abs(best.value) + least_gap
    solved = best.converged & (best.error <= target)

    # The gap has two parts: what more steps can gain, and what only new multipliers can.
    level = evaluation.plane.level + evaluation.plane.slope @ (x - lagrangian.origin)
    error = (
        jnp.abs(value - level) + saving + _multiplier_change(lagrangian, stage.duals, evaluation)
    )
    to_gain = jnp.minimum(level - least, safe_norm(evaluation.gradient) * lagrangian.radius)
    ends = ~solved & ((to_gain <= error) | (checks - stage.began >= _LONGEST_STAGE))
    stage, infeasible = jax.lax.cond(
        ends,
        lambda: (
            _next_stage(lagrangian, stage, evaluation, checks, error),
            _proves_infeasible(lagrangian, evaluation),
        ),
        lambda: (stage, False),
    )
    return _Search(lbfgs, stage, point, best, lower_bound, checks, solved, infeasible)


def _after_steps(lagrangian: Lagrangian, stage: _Stage, lbfgs: Lbfgs) -> tuple[Lbfgs, Evaluation]:
    """The state after the steps between two checks, and the evaluation at its last point.

    The first and the last evaluation are at x. They are in the same loop so that it compiles once.
    """
    units = lagrangian.step_units

    def step(index: jax.Array, place: tuple[Lbfgs, Evaluation]) -> tuple[Lbfgs, Evaluation]:
        lbfgs, moving = place[0], (index > 0) & (index <= _STEPS_A_CHECK)
        evaluation = lagrangian.evaluate(
            stage.duals, units * jnp.where(moving, lbfgs.trial, lbfgs.x)
        )
        return lbfgs.updated(units * evaluation.gradient, moving), evaluation

    shapes = jax.eval_shape(lagrangian.evaluate, stage.duals, lbfgs.x)
    start = lbfgs.with_curvature_times(stage.penalty_ratio), jax.tree.map(jnp.zeros_like, shapes)
    return jax.lax.fori_loop(0, _STEPS_A_CHECK + 2, step, start)


def _next_stage(
    lagrangian: Lagrangian,
    stage: _Stage,
    evaluation: Evaluation,
    checks: jax.Array,
    error: jax.Array,
) -> _Stage:
    """A higher penalty moves the multipliers faster, but makes each stage longer."""
    length, penalty = checks - stage.began, stage.duals.penalty
    factor = jnp.where(length >= _LONGEST_STAGE, 0.2, 1)
    factor = jnp.where((length <= _QUICK_STAGE) & (error > stage.error / 2), 3, factor)
    raised = jnp.clip(penalty * factor, _LEAST_PENALTY, _MOST_PENALTY)
    duals = lagrangian.next_duals(stage.duals, evaluation)._replace(penalty=raised)
    return _Stage(duals, raised / penalty, checks, error)


def _multiplier_change(lagrangian: Lagrangian, duals: Duals, evaluation: Evaluation) -> jax.Array:
    """The size of the multipliers' next update, in the units of the objective."""
    moves = ((evaluation.multipliers - duals.multipliers) * lagrangian.slopes).ravel()
    moves = jnp.concatenate([moves, evaluation.normal - duals.normal])
    # Where the cost has flattened out, a constraint is worth less than at the start.
    gradient_sizes = jnp.sum(evaluation.multipliers * lagrangian.slopes) + safe_norm(
        evaluation.normal
    )
    price = jnp.minimum(gradient_sizes / lagrangian.gradient_scale, 1)
    return price * safe_norm(moves) * lagrangian.radius / duals.penalty


def _saving(offline: Offline, signed: jax.Array, evaluation: Evaluation) -> jax.Array:
    """How much cost a point saves by violating its constraints, as the multipliers estimate it."""
    over = jax.nn.relu(total_violation(signed) - offline.budget)
    in_all = over * evaluation.multipliers.sum(1).max()
    each = jnp.sum(evaluation.multipliers * jax.nn.relu(signed))
    return jnp.where(offline.least_violation, 0, jnp.where(offline.summed, in_all, each))


def _least_provable_gap(lagrangian: Lagrangian, evaluation: Evaluation) -> jax.Array:
    """The gradient's rounding error, times the size of the region."""
    gradient_sizes = jnp.sum(evaluation.multipliers * lagrangian.slopes) + safe_norm(
        evaluation.plane.slope
    )
    curvature_error = lagrangian.gradient_scale * (
        safe_norm(evaluation.projected) + 1e-8 * lagrangian.radius
    )
    return _RESOLUTION * (gradient_sizes * lagrangian.radius + curvature_error)


def _tolerances(offline: Offline, x: jax.Array, slack: Scalar) -> Arrays:
    """By how much each constraint may be violated at x, and by how much the budget."""
    slack = jnp.maximum(slack, data_rounding())
    sizes = sizes_at(offline.domain, x) + _RESOLUTION / slack * reaches_of(offline.domain)
    gradient = jax.grad(lambda x: total_violation(offline.signed_at(x)))(x)
    return slack * offline.terms_at(x, sizes), slack * offline.terms_of_total(gradient, sizes)


def _is_feasible(offline: Offline, x: jax.Array, slack: jax.Array) -> jax.Array:
    signed, (each, in_all) = offline.signed_at(x), _tolerances(offline, x, slack)
    within_budget = total_violation(signed) <= offline.budget + in_all
    return offline.least_violation | jnp.where(
        offline.summed, within_budget, (signed <= each).all()
    )


def _proves_infeasible(lagrangian: Lagrangian, evaluation: Evaluation) -> jax.Array:
    """Whether the constraints' term is positive on the whole domain, beyond rounding error."""
    x, total_slope = evaluation.projected, jnp.sum(evaluation.multipliers * lagrangian.slopes)
    offline, multipliers = (
        lagrangian.offline,
        evaluation.multipliers * safe_divide(lagrangian.gradient_scale, total_slope),
    )
    constraint_term = jax.value_and_grad(
        lambda x: lagrangian.constraint_term(multipliers, lagrangian.signed_at(x))
    )
    level, slope = constraint_term(x)
    least = lagrangian.least_of(Plane(level - slope @ (x - lagrangian.origin), slope), x)

    def beyond_rounding() -> jax.Array:
        each, in_all = _tolerances(offline, lagrangian.point(x), _SLACK)
        price = multipliers.sum(1).max()
        return least > jnp.where(offline.summed, price * in_all, jnp.sum(multipliers * each))

    return jax.lax.cond(~offline.least_violation & (least > 0), beyond_rounding, lambda: False)
