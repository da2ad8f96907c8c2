"""The method of multipliers, whose steps each cost one pass over the rounds.

Quasi-Newton steps minimise the augmented Lagrangian. Once they have gained all that is worth having
under the present multipliers, those move, and a new stage begins.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.comparator.equilibration import Region
from cocojax.comparator.hindsight import Solution, promised_accuracy
from cocojax.comparator.lagrangian import Duals, Lagrangian, Plane, Reading
from cocojax.comparator.offline import Offline, just_inside, total_violation
from cocojax.comparator.rounding import data_rounding, sizes_at
from cocojax.geometry.convex_set import reaches_of
from cocojax.numerics.quasi_newton import Descent
from cocojax.numerics.safe import safe_divide, safe_norm
from cocojax.pytree import Arrays, Flag, Scalar, working_dtype

# Progress is checked after each stride of steps.
_STEPS_A_STRIDE, _PATIENT_STRIDES, _MOST_STRIDES = 20, 200, 1000
# After so many it looks again at the scale of the problem, from where it has got to.
_STRIDES_TO_RESCALING = 50
# A stage this quick may be followed by a stiffer one, and one this long is cut short.
_QUICK_STAGE, _LONGEST_STAGE = 20, 50
_FIRST_PENALTY, _LEAST_PENALTY, _MOST_PENALTY = 3.0, 1e-6, 1e12
# A linear programme takes four times fewer steps with this many pairs than with 30.
_MOST_PAIRS = 300
# The gap that it aims for, as a share of the objective. A long search settles for the promise.
_AIMS = {np.dtype(np.float32): 1e-5, np.dtype(np.float64): 1e-8}
# The share of its terms by which it may miss a constraint, unless the data's rounding is more; and
# the share that a long search settles for.
_SLACK, _LAST_SLACK = 1e-9, 1e-6
# What float64 can resolve, as a share of a function's change across the whole domain.
_RESOLUTION = 1e-14


class _Stage(NamedTuple):
    """`error` is what the multipliers had left to gain when it began."""

    duals: Duals
    stiffening: jax.Array
    began: jax.Array
    error: jax.Array


class _Search(NamedTuple):
    """`point` is the latest, and `best` the most accurate that was feasible."""

    descent: Descent
    stage: _Stage
    point: jax.Array
    best: Solution
    lower_bound: jax.Array
    strides: jax.Array
    solved: jax.Array
    infeasible: jax.Array

    @classmethod
    def start(cls, lagrangian: Lagrangian, strides: jax.Array) -> "_Search":
        origin, far, no = lagrangian.origin, jnp.full((), jnp.inf), jnp.asarray(False)
        scale = lagrangian.reach / (_FIRST_PENALTY * lagrangian.steepness)
        descent = Descent.start(
            origin / lagrangian.step_units, scale, min(2 * origin.size, _MOST_PAIRS)
        )
        stage = _Stage(lagrangian.first_duals(_FIRST_PENALTY), jnp.ones(()), strides, far)
        nothing = Solution.none(point := lagrangian.point(origin))._replace(gap=far, converged=no)
        return cls(descent, stage, point, nothing, -far, strides, no, no)

    @property
    def unfinished(self) -> jax.Array:
        sound = ~jnp.isnan(self.best.value) & jnp.isfinite(self.descent.gradient).all()
        return ~(self.solved | self.infeasible) & sound & (self.strides < _MOST_STRIDES)


def minimise(offline: Offline, skip: Flag) -> Solution:
    """With `skip`, which may be traced, no work is done."""
    domain, zero = offline.domain, jnp.int32(0)

    def attempt(last: tuple[Region, _Search]) -> tuple[Region, _Search]:
        """It goes on with the last search, unless that has shown the scale to be wrong."""
        region, search = last
        found = Region.near(offline, just_inside(offline.domain, search.point))
        afresh = (search.strides == 0) | ~found.is_like(region)
        region = jax.tree.map(partial(jnp.where, afresh), found, region)
        lagrangian, limit = Lagrangian(offline, region), 3 * search.strides + _STRIDES_TO_RESCALING
        start = _Search.start(lagrangian, search.strides)
        return region, jax.lax.while_loop(
            lambda search: search.unfinished & (search.strides < limit),
            partial(_after_stride, lagrangian),
            jax.tree.map(partial(jnp.where, afresh), start, search),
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


def _after_stride(lagrangian: Lagrangian, search: _Search) -> _Search:
    offline, aim = lagrangian.offline, _AIMS[working_dtype()]
    stage, strides = search.stage._replace(stiffening=jnp.ones(())), search.strides + 1
    descent, reading = _descended(lagrangian, search.stage, search.descent)
    x, least = reading.foot, lagrangian.least_of(reading.plane, reading.foot)
    lower_bound, signed = jnp.fmax(search.lower_bound, least), lagrangian.signed_at(x)
    point, noise = lagrangian.point(x), _noise(lagrangian, reading)
    value, saving = offline.objective(point, signed), _saving(offline, signed, reading)
    latest = Solution(
        point, value, jnp.abs(value - lower_bound), saving, 10 * noise, jnp.bool(True)
    )

    waited = jnp.clip(strides / _PATIENT_STRIDES - 1, 0, 1).astype(float)
    slack = _SLACK * (_LAST_SLACK / _SLACK) ** waited

    # Rounded data may leave nothing exactly feasible, and then a longer search is a worse one.
    last_chance = strides >= _MOST_STRIDES
    is_better = (latest.is_accurate | last_chance) & (latest.error < search.best.error)
    is_better = jax.lax.cond(is_better, lambda: _is_feasible(offline, point, slack), lambda: False)
    best = jax.tree.map(partial(jnp.where, is_better | jnp.isnan(value)), latest, search.best)
    best = best._replace(converged=best.converged & ~jnp.isnan(value))
    target = aim * (promised_accuracy() / aim / 2) ** waited * jnp.abs(best.value) + noise
    solved = best.converged & (best.error <= target)

    # The gap has two parts: what the steps can still gain, and what the multipliers must.
    level = reading.plane.level + reading.plane.slope @ (x - lagrangian.origin)
    error = jnp.abs(value - level) + saving + _unsettled(lagrangian, stage.duals, reading)
    to_gain = jnp.minimum(level - least, safe_norm(reading.gradient) * lagrangian.reach)
    ends = ~solved & ((to_gain <= error) | (strides - stage.began >= _LONGEST_STAGE))
    stage, infeasible = jax.lax.cond(
        ends,
        lambda: (
            _next_stage(lagrangian, stage, reading, strides, error),
            _proves_infeasible(lagrangian, reading),
        ),
        lambda: (stage, False),
    )
    return _Search(descent, stage, point, best, lower_bound, strides, solved, infeasible)


def _descended(lagrangian: Lagrangian, stage: _Stage, descent: Descent) -> tuple[Descent, Reading]:
    """After a stride, with the reading where it ends. One loop holds all three kinds of reading."""
    units = lagrangian.step_units

    def step(index: jax.Array, place: tuple[Descent, Reading]) -> tuple[Descent, Reading]:
        descent, moving = place[0], (index > 0) & (index <= _STEPS_A_STRIDE)
        reading = lagrangian.read(stage.duals, units * jnp.where(moving, descent.trial, descent.x))
        return descent.told(units * reading.gradient, moving), reading

    shapes = jax.eval_shape(lagrangian.read, stage.duals, descent.x)
    start = descent.stiffened(stage.stiffening), jax.tree.map(jnp.zeros_like, shapes)
    return jax.lax.fori_loop(0, _STEPS_A_STRIDE + 2, step, start)


def _next_stage(
    lagrangian: Lagrangian, stage: _Stage, reading: Reading, strides: jax.Array, error: jax.Array
) -> _Stage:
    """A higher penalty moves the multipliers faster, but makes each stage longer."""
    length, penalty = strides - stage.began, stage.duals.penalty
    factor = jnp.where(length >= _LONGEST_STAGE, 0.2, 1)
    factor = jnp.where((length <= _QUICK_STAGE) & (error > stage.error / 2), 3, factor)
    raised = jnp.clip(penalty * factor, _LEAST_PENALTY, _MOST_PENALTY)
    duals = lagrangian.next_duals(stage.duals, reading)._replace(penalty=raised)
    return _Stage(duals, raised / penalty, strides, error)


def _unsettled(lagrangian: Lagrangian, duals: Duals, reading: Reading) -> jax.Array:
    """How far the multipliers are about to move, in units of the objective."""
    moves = ((reading.multipliers - duals.multipliers) * lagrangian.slopes).ravel()
    moves = jnp.concatenate([moves, reading.normal - duals.normal])
    # Where the cost has flattened out, a constraint is worth less than at the start.
    forces = jnp.sum(reading.multipliers * lagrangian.slopes) + safe_norm(reading.normal)
    price = jnp.minimum(forces / lagrangian.steepness, 1)
    return price * safe_norm(moves) * lagrangian.reach / duals.penalty


def _saving(offline: Offline, signed: jax.Array, reading: Reading) -> jax.Array:
    """What a point gains by missing its constraints, at the multipliers' prices."""
    over = jax.nn.relu(total_violation(signed) - offline.budget)
    in_all = over * reading.multipliers.sum(1).max()
    each = jnp.sum(reading.multipliers * jax.nn.relu(signed))
    return jnp.where(offline.least_violation, 0, jnp.where(offline.summed, in_all, each))


def _noise(lagrangian: Lagrangian, reading: Reading) -> jax.Array:
    """The least gap that can be proved: the gradient's own rounding, across the region."""
    forces = jnp.sum(reading.multipliers * lagrangian.slopes) + safe_norm(reading.plane.slope)
    bending = lagrangian.steepness * (safe_norm(reading.foot) + 1e-8 * lagrangian.reach)
    return _RESOLUTION * (forces * lagrangian.reach + bending)


def _forgiven(offline: Offline, x: jax.Array, slack: Scalar) -> Arrays:
    """By how much each constraint may be missed at x, and by how much the budget."""
    slack = jnp.maximum(slack, data_rounding())
    sizes = sizes_at(offline.domain, x) + _RESOLUTION / slack * reaches_of(offline.domain)
    gradient = jax.grad(lambda x: total_violation(offline.signed_at(x)))(x)
    return slack * offline.terms_at(x, sizes), slack * offline.terms_of_total(gradient, sizes)


def _is_feasible(offline: Offline, x: jax.Array, slack: jax.Array) -> jax.Array:
    signed, (each, in_all) = offline.signed_at(x), _forgiven(offline, x, slack)
    within_budget = total_violation(signed) <= offline.budget + in_all
    return offline.least_violation | jnp.where(
        offline.summed, within_budget, (signed <= each).all()
    )


def _proves_infeasible(lagrangian: Lagrangian, reading: Reading) -> jax.Array:
    """Whether the constraints' term is positive on the whole domain, by more than rounding."""
    x, pull = reading.foot, jnp.sum(reading.multipliers * lagrangian.slopes)
    offline, multipliers = (
        lagrangian.offline,
        reading.multipliers * safe_divide(lagrangian.steepness, pull),
    )
    charge = jax.value_and_grad(lambda x: lagrangian.charge(multipliers, lagrangian.signed_at(x)))
    level, slope = charge(x)
    least = lagrangian.least_of(Plane(level - slope @ (x - lagrangian.origin), slope), x)

    def beyond_rounding() -> jax.Array:
        each, in_all = _forgiven(offline, lagrangian.point(x), _SLACK)
        price = multipliers.sum(1).max()
        return least > jnp.where(offline.summed, price * in_all, jnp.sum(multipliers * each))

    return jax.lax.cond(~offline.least_violation & (least > 0), beyond_rounding, lambda: False)
