"""The best feasible point of a convex domain in hindsight."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.comparator.hindsight import Hindsight
from cocojax.comparator.movement import movement
from cocojax.comparator.search import ELLIPSOID_FIRST, search
from cocojax.comparator.second_opinion import is_refuted
from cocojax.comparator.totals import Lengths
from cocojax.configuration import full_precision
from cocojax.errors import InputError
from cocojax.geometry.convex_set import ConvexSet, as_convex_set
from cocojax.geometry.tangents import values_at, with_sharp_boundary
from cocojax.learners.prox.sensitivity import without_closure
from cocojax.numerics.first_order import first_order_only
from cocojax.numerics.safe import largest
from cocojax.numerics.summation import Total
from cocojax.protocols import Domain, Function, KnowsBestAction, Move
from cocojax.pytree import Scalar, in_working_precision


class _Inputs(NamedTuple):
    costs: Function
    constraints: Function
    budget: jax.Array


def best_point(
    domain: Domain, moves: Move, rounds: int, budget: Scalar, solver: KnowsBestAction | None = None
) -> Hindsight:
    """Minimise the total cost over the points whose total violation is within `budget`.

    If there is none, a second search finds the least total violation. A `solver` is asked in place
    of both searches, and its answer is checked.
    """
    domain, budget, known = in_working_precision(domain), jnp.asarray(budget, dtype=float), None
    if solver is not None:
        known = jax.lax.stop_gradient(_closed_form(rounds, solver, domain, moves, budget))
    lengths = Lengths(rounds, rounds)
    return _best_point(lengths, False, known, domain, _inputs(domain, moves, lengths, budget))


def best_within(domain: ConvexSet, moves: Move, lengths: Lengths, fine: bool) -> Hindsight:
    """`best_point` with no budget, for stacks of those lengths.

    With `fine`, the point is placed as well as can be, where that is quick.
    """
    domain, fine = in_working_precision(domain), fine and domain.dimension <= ELLIPSOID_FIRST
    return _best_point(lengths, fine, None, domain, _inputs(domain, moves, lengths, jnp.zeros(())))


def _inputs(domain: Domain, moves: Move, lengths: Lengths, budget: jax.Array) -> _Inputs:
    costs, constraints = map(without_closure, moves, lengths, [domain.center] * 2)
    return _Inputs(costs, constraints, budget)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _best_point(
    rounds: Lengths, fine: bool, known: Hindsight | None, domain: Domain, inputs: _Inputs
) -> Hindsight:
    return known or _solve(rounds, domain, inputs, fine)


@_best_point.defjvp
@full_precision()
def _best_point_and_movement(
    rounds: Lengths, _: bool, primals: Any, tangents: Any
) -> tuple[Hindsight, Any]:
    best = _best_point(rounds, True, *primals)
    action, feasible, (_, domain, inputs) = jax.lax.stop_gradient(
        (best.action, best.feasible, primals)
    )
    still: Any = np.zeros((), jax.dtypes.float0)
    value, action = movement(
        partial(_programme, rounds),
        action,
        (domain, (inputs, feasible)),
        (tangents[1], (tangents[2], still)),
    )
    value, action = (first_order_only(change, best.action) for change in (value, action))
    cost, min_budget = jnp.where(best.feasible, value, 0), jnp.where(best.feasible, 0, value)
    zero = jnp.zeros(())
    return best, Hindsight(
        action, Total(cost, zero), still, min_budget, zero, still, still, error=zero
    )


def _programme(rounds: Lengths, case: tuple[_Inputs, jax.Array], x: jax.Array) -> jax.Array:
    """The objective and the constraint of the search that found the action."""
    (costs, constraints, budget), feasible = case
    total = jnp.sum(jax.nn.relu(values_at(constraints, x, rounds.constraints)))
    worst = largest(values_at(with_sharp_boundary(constraints), x, rounds.constraints))
    excess = jnp.where(budget > 0, total - budget, worst)
    cost = values_at(costs, x, rounds.costs).sum()
    return jnp.where(feasible, jnp.stack([cost, excess]), jnp.stack([total, -1]))


def _closed_form(
    rounds: int, solver: KnowsBestAction, domain: Domain, moves: Move, budget: jax.Array
) -> Hindsight:
    action, min_budget = (jnp.asarray(x, float) for x in solver.best_action(*moves, budget))
    if action.shape != domain.center.shape or min_budget.shape:
        raise InputError(
            f"best_action must return a point of shape {domain.center.shape} and a single number, "
            f"but their shapes are {action.shape} and {min_budget.shape}."
        )
    cost = Total(values_at(moves[0], action, rounds).sum(), jnp.zeros(()))
    feasible = min_budget <= budget
    domain, moves, budget, action = jax.lax.stop_gradient((domain, moves, budget, action))
    refuted = is_refuted(as_convex_set(domain), moves, rounds, budget, action, feasible)
    return Hindsight(action, cost, feasible, min_budget, jnp.zeros(()), jnp.bool(True), refuted)


def _solve(rounds: Lengths, domain: Domain, inputs: _Inputs, fine: bool) -> Hindsight:
    return search(as_convex_set(domain), inputs[:2], rounds, inputs.budget, fine)
