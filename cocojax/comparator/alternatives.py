"""The average, the dynamic and a given comparator."""

import jax
import jax.numpy as jnp

from cocojax.comparator.best_expert import best_mixture
from cocojax.comparator.best_point import best_within
from cocojax.comparator.choice import AVERAGE, DYNAMIC, Comparator, is_outside
from cocojax.comparator.hindsight import Hindsight
from cocojax.comparator.rounding import data_rounding, sizes_at, terms_of
from cocojax.comparator.search import ELLIPSOID_FIRST
from cocojax.comparator.totals import Lengths, summed, total_of
from cocojax.compiler.scan.step import Target
from cocojax.core.pytree import Scalar, T
from cocojax.geometry.convex_set import ConvexSet
from cocojax.geometry.experts import PerExpert, expert_costs, expert_violations
from cocojax.geometry.functions import Affine, worst_of
from cocojax.geometry.simplex import Simplex
from cocojax.geometry.tangents import values_at
from cocojax.jax_internals.batching import vmap
from cocojax.numerics.summation import Total
from cocojax.protocols import Function, Move

# The dynamic comparator's searches run side by side, in SIMD lanes. More would not fit the cache.
_ROUNDS_AT_ONCE = 16


def alternative(
    comparator: Comparator, domain: ConvexSet, moves: Move, rounds: int, budget: Scalar
) -> Hindsight:
    if comparator.kind == AVERAGE:
        best = _best_on_average(domain, moves, rounds, budget, comparator.target)
    elif comparator.kind == DYNAMIC:
        best = _best_in_each_round(domain, moves, rounds, comparator.target)
    else:
        action, unknown = jnp.asarray(comparator.action, dtype=float), jnp.full((), jnp.nan)
        cost, yes = total_of(values_along(moves[0], action, rounds)), jnp.bool(True)
        best = Hindsight(action, cost, yes, unknown, unknown, yes, is_outside(domain, action).any())
    total = jnp.sum(jax.nn.relu(values_along(moves[1], best.action, rounds)))
    excess = _excess(*jax.lax.stop_gradient((domain, moves[1], best.action)), rounds)
    feasible = best.feasible if comparator.action is None else excess <= budget
    return best._replace(feasible=feasible, violation=total, excess=excess)


def values_along(functions: Function, action: jax.Array, rounds: int) -> jax.Array:
    """Each round's value, at one action or at that round's own."""
    if action.ndim == 1:
        return values_at(functions, action, rounds)
    return vmap(worst_of)(functions, action)


def _best_on_average(
    domain: ConvexSet, moves: Move, rounds: int, budget: Scalar, target: Target | None
) -> Hindsight:
    costs, constraints = moves
    if _mixes_two(domain, costs, constraints, rounds):
        each = vmap(lambda h: expert_costs(h, domain.dimension).ravel())
        best = best_mixture(total_of(each(costs)), total_of(each(constraints)).value, budget)
        return best._replace(min_budget=jax.nn.relu(best.min_budget))
    sums = _stacked(summed(constraints, rounds, budget))
    best = best_within(domain, (costs, sums), Lengths(rounds, 1), fine=False, target=target)
    enough = jnp.where(budget > 0, jnp.nan, 0)
    return best._replace(min_budget=jnp.where(best.feasible, enough, best.min_budget + budget))


def _best_in_each_round(
    domain: ConvexSet, moves: Move, rounds: int, target: Target | None
) -> Hindsight:
    def mixture(f: Function, g: Function) -> Hindsight:
        costs, size = expert_costs(f, domain.dimension), domain.dimension
        signed = expert_violations(g, size) if isinstance(g, PerExpert) else expert_costs(g, size)
        return best_mixture(Total(costs, 0 * costs), signed.ravel(), 0.0)

    def search(index: jax.Array) -> Hindsight:
        move = jax.tree.map(lambda leaf: leaf[index][None], moves)
        return best_within(domain, move, Lengths(1, 1), fine=True, target=target)

    on_experts = isinstance(domain, Simplex) and all(isinstance(h, PerExpert) for h in moves)
    if on_experts or _mixes_two(domain, *moves, rounds):
        each = vmap(mixture)(*moves)
    elif domain.dimension > ELLIPSOID_FIRST:
        each = jax.lax.map(search, jnp.arange(rounds))
    else:
        size = min(rounds, _ROUNDS_AT_ONCE)
        indices = jnp.minimum(jnp.arange(rounds + -rounds % size), rounds - 1)
        batches = jax.lax.map(vmap(search), indices.reshape(-1, size))
        each = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:rounds], batches)
    least, gap = jnp.sum(jax.nn.relu(each.min_budget)), each.gap.sum()
    cost, feasible, converged = total_of(each.cost.value), each.feasible.all(), each.converged.all()
    error = jnp.where(feasible, jnp.sum(each.error), 0)
    return Hindsight(each.action, cost, feasible, least, gap, converged, error=error)


def _mixes_two(domain: ConvexSet, costs: Function, constraints: Function, rounds: int) -> bool:
    """Whether it is a linear programme on a simplex, with one constraint."""
    one_row = isinstance(constraints, Affine) and constraints.a.size == rounds * domain.dimension
    return isinstance(domain, Simplex) and isinstance(costs, Affine) and one_row


def _excess(domain: ConvexSet, constraints: Function, action: jax.Array, rounds: int) -> jax.Array:
    """The total violation, beyond the tolerance that a search would allow in each round."""

    def of_round(g: Function, x: jax.Array) -> jax.Array:
        tolerance = 4 * data_rounding() * terms_of(g, x, sizes_at(domain, x))
        return jax.nn.relu(jnp.max(jnp.ravel(g(x)) - jnp.nan_to_num(tolerance, posinf=0)))

    actions = jnp.broadcast_to(action, (rounds, domain.dimension))
    return jnp.sum(vmap(of_round)(constraints, actions))


def _stacked(tree: T) -> T:
    return jax.tree.map(lambda leaf: leaf[None], tree)
