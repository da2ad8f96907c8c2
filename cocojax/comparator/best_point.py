"""The best feasible point of a convex domain in hindsight."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from cocojax.comparator.derivative import Inputs, derivative
from cocojax.comparator.hindsight import Hindsight
from cocojax.comparator.kernel import ON_CPU
from cocojax.comparator.search import ELLIPSOID_FIRST, search
from cocojax.comparator.totals import Lengths
from cocojax.comparator.verification import is_refuted
from cocojax.compiler.scan.step import Target
from cocojax.core.errors import InputError
from cocojax.core.pytree import Scalar, in_working_precision
from cocojax.geometry.convex_set import ConvexSet, as_convex_set
from cocojax.geometry.tangents import values_at
from cocojax.learners.prox.sensitivity import without_closure
from cocojax.numerics.first_order import first_order_only
from cocojax.numerics.summation import Total
from cocojax.numerics.widening import in_float64
from cocojax.protocols import Domain, KnowsBestAction, Move
from cocojax.runtime.configuration import library_settings


def best_point(
    domain: Domain,
    moves: Move,
    rounds: int,
    budget: Scalar,
    solver: KnowsBestAction | None = None,
    target: Target | None = ON_CPU,
) -> Hindsight:
    """Minimise the total cost over the points whose total violation is within `budget`.

    If there is none, a second search finds the least total violation. A `solver` is asked in place
    of both searches, and its answer is checked.
    """
    domain, budget, known = in_working_precision(domain), jnp.asarray(budget, dtype=float), None
    if solver is not None:
        known = jax.lax.stop_gradient(_closed_form(rounds, solver, domain, moves, budget))
    lengths = Lengths(rounds, rounds)
    return _best_point(lengths, False, target, known, _inputs(domain, moves, lengths, budget))


def best_within(
    domain: ConvexSet, moves: Move, lengths: Lengths, fine: bool, target: Target | None
) -> Hindsight:
    """`best_point` with no budget, for stacks of those lengths.

    With `fine`, the point is as accurate as possible, if the dimension is low enough for that.
    """
    domain, fine = in_working_precision(domain), fine and domain.dimension <= ELLIPSOID_FIRST
    return _best_point(lengths, fine, target, None, _inputs(domain, moves, lengths, jnp.zeros(())))


def _inputs(domain: Domain, moves: Move, lengths: Lengths, budget: jax.Array) -> Inputs:
    costs, constraints = map(without_closure, moves, lengths, [domain.center] * 2)
    return Inputs(domain, costs, constraints, budget)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _best_point(
    rounds: Lengths, fine: bool, target: Target | None, known: Hindsight | None, inputs: Inputs
) -> Hindsight:
    domain, costs, constraints, budget = inputs
    return known or search(
        as_convex_set(domain), (costs, constraints), rounds, budget, fine, target
    )


@_best_point.defjvp
@library_settings()
def _best_point_jvp(
    rounds: Lengths, _: bool, target: Target | None, primals: Any, tangents: Any
) -> tuple[Hindsight, Any]:
    best = _best_point(rounds, True, target, *primals)
    held = jax.lax.stop_gradient((best, primals[1]))
    changes = in_float64(lambda: derivative(*held, tangents[1], rounds))
    value, action = (first_order_only(change, best.action) for change in changes)
    cost, min_budget = jnp.where(best.feasible, value, 0), jnp.where(best.feasible, 0, value)
    zero = jax.custom_derivatives.zero_from_primal(best)
    return best, zero._replace(
        action=action, cost=Total(cost, jnp.zeros(())), min_budget=min_budget
    )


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
