"""The best feasible point of a convex domain in hindsight."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from cocojax.analysis.ellipsoid import Answer, minimise
from cocojax.analysis.hindsight import Hindsight
from cocojax.geometry.convex_set import as_convex_set
from cocojax.kernels.summation import Total
from cocojax.protocols import Domain
from cocojax.pytree import Scalar

# The solver's work grows like d⁴.
MOST_DIMENSIONS = 200


def values_at(functions: Any, x: jax.Array, rounds: int) -> jax.Array:
    """Each round's value at x, or its largest, for functions stacked along a leading axis."""
    return jax.vmap(lambda function: jnp.max(function(x)), axis_size=rounds)(functions)


def best_point(adversary: Any, moves: Any, rounds: int, budget: Scalar) -> Hindsight:
    """Minimise the total cost over the points whose total violation is within `budget`.

    If there is none, a second search finds the least total violation. The results are not
    differentiable: their derivatives are NaN, since holding the point fixed would be wrong.
    """
    inputs: Any = (*moves, jnp.asarray(budget, dtype=float))
    if hasattr(adversary, "best_action"):
        best = _closed_form(rounds, adversary, *jax.lax.stop_gradient(inputs))
    else:
        inputs = (adversary.problem(rounds).domain, *inputs)
        best = _solve(rounds, *jax.lax.stop_gradient(inputs))
    unknown = _zero_of_unknown_slope(inputs)
    return best._replace(
        action=best.action + unknown,
        cost=Total(best.cost.value + unknown, best.cost.error),
        min_budget=best.min_budget + unknown,
    )


def _closed_form(
    rounds: int, adversary: Any, costs: Any, constraints: Any, budget: jax.Array
) -> Hindsight:
    action, min_budget = adversary.best_action(costs, constraints, budget)
    cost = Total(values_at(costs, action, rounds).sum(), jnp.zeros(()))
    return Hindsight(action, cost, min_budget <= budget, min_budget, jnp.zeros(()), jnp.bool(True))


def _solve(
    rounds: int, domain: Domain, costs: Any, constraints: Any, budget: jax.Array
) -> Hindsight:
    allowance = budget * (1 + 16 * jnp.finfo(budget.dtype).eps)

    def oracle(x: jax.Array, least_violation: jax.Array) -> Answer:
        cost, cost_gradient = jax.value_and_grad(lambda x: values_at(costs, x, rounds).sum())(x)
        signed, pull_back = jax.vjp(lambda x: values_at(constraints, x, rounds), x)
        # With no budget, the worst round alone gives the deeper cut.
        counted = (signed > 0) & ((budget > 0) | least_violation | (signed == signed.max()))
        total = jnp.sum(jnp.where(counted | jnp.isnan(signed), signed, 0))
        (gradient,) = pull_back(counted.astype(signed.dtype))
        return jax.tree.map(
            lambda a, b: jnp.where(least_violation, a, b),
            Answer(total, gradient, jnp.zeros(()), gradient),
            Answer(cost, cost_gradient, total - allowance, gradient),
        )

    def search(settled: jax.Array, least_violation: jax.Array) -> tuple[jax.Array, Any]:
        solution = minimise(
            lambda x: oracle(x, least_violation), as_convex_set(domain), skip=settled
        )
        return jnp.isfinite(solution.value) | ~solution.converged, solution

    # A scan, so that the two searches share one compiled loop.
    _, (points, values, gaps, converged) = jax.lax.scan(
        search, jnp.asarray(False), jnp.array([False, True])
    )
    feasible = jnp.isfinite(values[0])
    min_budget = jnp.where(feasible, jnp.where(budget > 0, jnp.nan, 0), values[1])
    cost = Total(values_at(costs, points[0], rounds).sum(), jnp.zeros(()))
    return Hindsight(points[0], cost, feasible, min_budget, gaps[0], converged.all())


@jax.custom_jvp
def _zero_of_unknown_slope(inputs: Any) -> jax.Array:
    return jnp.zeros(())


@partial(_zero_of_unknown_slope.defjvp, symbolic_zeros=True)
def _unknown_slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    moving = [t for t in jax.tree.leaves(tangents) if not isinstance(t, SymbolicZero)]
    return jnp.zeros(()), sum((jnp.nan * jnp.sum(t) for t in moving), jnp.zeros(()))
