"""The best feasible point of a convex domain in hindsight."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.comparator.ellipsoid import Answer, Solution, minimise
from cocojax.comparator.hindsight import Hindsight
from cocojax.comparator.movement import movement
from cocojax.comparator.second_opinion import is_refuted
from cocojax.configuration import full_precision
from cocojax.errors import InputError
from cocojax.geometry.convex_set import as_convex_set
from cocojax.geometry.tangents import values_at, with_sharp_boundary
from cocojax.learners.prox.sensitivity import first_order_only, without_closure
from cocojax.numerics.summation import Total
from cocojax.protocols import Domain, Function, KnowsBestAction, Move
from cocojax.pytree import Scalar, in_working_precision

# The solver's work grows like d⁴.
MOST_DIMENSIONS = 200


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
    costs, constraints = (without_closure(h, rounds, domain.center) for h in moves)
    return _best_point(rounds, known, domain, _Inputs(costs, constraints, budget))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _best_point(rounds: int, known: Hindsight | None, domain: Domain, inputs: _Inputs) -> Hindsight:
    return known or _solve(rounds, domain, inputs, fine=False)


@_best_point.defjvp
@full_precision()
def _best_point_and_movement(rounds: int, primals: Any, tangents: Any) -> tuple[Hindsight, Any]:
    known, domain, inputs = first_order_only(primals)
    best = known or _solve(rounds, domain, inputs, fine=True)
    still: Any = np.zeros((), jax.dtypes.float0)
    value, action = movement(
        partial(_programme, rounds),
        best.action,
        (domain, (inputs, best.feasible)),
        (tangents[1], (tangents[2], still)),
    )
    cost, min_budget = jnp.where(best.feasible, value, 0), jnp.where(best.feasible, 0, value)
    zero = jnp.zeros(())
    return best, Hindsight(action, Total(cost, zero), still, min_budget, zero, still, still)


def _programme(rounds: int, case: tuple[_Inputs, jax.Array], x: jax.Array) -> jax.Array:
    """The objective and the constraint of the search that found the action."""
    (costs, constraints, budget), feasible = case
    total = jnp.sum(jax.nn.relu(values_at(constraints, x, rounds)))
    worst = jnp.max(values_at(with_sharp_boundary(constraints), x, rounds))
    excess = jnp.where(budget > 0, total - budget, worst)
    cost = values_at(costs, x, rounds).sum()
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


def _solve(rounds: int, domain: Domain, inputs: _Inputs, fine: bool) -> Hindsight:
    costs, constraints, budget = inputs
    allowance = budget * (1 + 16 * jnp.finfo(budget.dtype).eps)

    def oracle(x: jax.Array, least_violation: jax.Array) -> Answer:
        cost, cost_gradient = jax.value_and_grad(lambda x: values_at(costs, x, rounds).sum())(x)
        signed, pull_back = jax.vjp(lambda x: values_at(constraints, x, rounds), x)
        # With no budget, the worst round alone gives the deeper cut. It is found by its index:
        # XLA may compute the values twice and round them differently, so none equals their maximum.
        worst = jnp.arange(rounds) == jnp.argmax(signed)
        counted = (signed > 0) & ((budget > 0) | least_violation | worst)
        total = jnp.sum(jnp.where(counted | jnp.isnan(signed), signed, 0))
        (gradient,) = pull_back(counted.astype(signed.dtype))
        return jax.tree.map(
            lambda a, b: jnp.where(least_violation, a, b),
            Answer(total, gradient, jnp.zeros(()), gradient),
            Answer(cost, cost_gradient, total - allowance, gradient),
        )

    def search(settled: jax.Array, least_violation: jax.Array) -> tuple[jax.Array, Solution]:
        solution = minimise(
            lambda x: oracle(x, least_violation), as_convex_set(domain), skip=settled, fine=fine
        )
        return jnp.isfinite(solution.value) | ~solution.converged, solution

    # A scan, so that the two searches share one compiled loop.
    _, solutions = jax.lax.scan(search, jnp.asarray(False), jnp.array([False, True]))
    points, values, gaps, converged = solutions
    feasible = jnp.isfinite(values[0])
    min_budget = jnp.where(feasible, jnp.where(budget > 0, jnp.nan, 0), values[1])
    cost = Total(values_at(costs, points[0], rounds).sum(), jnp.zeros(()))
    action = jnp.where(feasible, points[0], points[1])
    return Hindsight(action, cost, feasible, min_budget, gaps[0], converged.all(), jnp.bool(False))
