"""The best feasible mixture of experts in hindsight."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.comparator.hindsight import Hindsight
from cocojax.core.pytree import Arrays, Scalar
from cocojax.core.validation import at_most
from cocojax.geometry.experts import PerExpert, expert_violations
from cocojax.numerics.fast_math import running_max
from cocojax.numerics.summation import Total


class ExpertLedger(NamedTuple):
    """Each expert's totals and extreme values: all that its comparator needs, whatever T is.

    The maxima start from zero.
    """

    costs: Total
    violations: Total
    max_cost: jax.Array
    max_negated_cost: jax.Array
    max_violation: jax.Array

    @classmethod
    def start(cls, experts: int) -> "ExpertLedger":
        zero = Total.zeros((experts,))
        return cls(zero, zero, zero.value, zero.value, zero.value)

    def add(self, f: PerExpert, g: PerExpert) -> "ExpertLedger":
        costs, violations = jnp.asarray(f.a), expert_violations(g, len(self.max_cost))
        return ExpertLedger(
            self.costs.plus(costs),
            self.violations.plus(violations),
            running_max(self.max_cost, costs),
            running_max(self.max_negated_cost, -costs),
            running_max(self.max_violation, violations),
        )

    def solve(self, budget: Scalar) -> Hindsight:
        return best_mixture(self.costs, self.violations.value, budget)


def best_mixture(totals: Total, violations: jax.Array, budget: Scalar) -> Hindsight:
    """Minimise the total cost over the mixtures whose total violation is within `budget`.

    This linear programme has one constraint, so its solution mixes at most two experts.
    """
    costs, within = totals.value, at_most(violations, budget)
    i, j = _best_pair(*jax.lax.stop_gradient((costs, violations, budget)), within)
    share = _share(violations, budget, i, j)
    vertex = partial(jax.nn.one_hot, num_classes=costs.size, dtype=costs.dtype)
    action = (1 - share) * vertex(i) + share * vertex(j)
    cost = mixture_cost(totals, action)
    gap, converged = jnp.zeros(()), jnp.bool(True)
    return Hindsight(action, cost, within.any(), violations.min(), gap, converged)


def mixture_cost(costs: Total, action: jax.Array) -> Total:
    """The total cost of a fixed mixture, from each expert's (along the last axis)."""
    # As a correction to the heaviest expert's, since the weights add up to 1 only roughly.
    heaviest = Total(*(part[..., jnp.argmax(action)] for part in costs))
    excess = costs.minus(Total(*(part[..., None] for part in heaviest)))
    return heaviest.plus(jnp.sum(excess * jnp.broadcast_to(action, excess.shape), axis=-1))


def _share(violations: jax.Array, budget: Scalar, i: jax.Array, j: jax.Array) -> jax.Array:
    """The weight on expert j at which a mixture with expert i spends the whole budget."""
    spare = budget - violations[i]
    mixes = (i != j) & (spare >= 0)
    return jnp.where(mixes, spare / jnp.where(mixes, violations[j] - violations[i], 1), 0)


def _best_pair(
    costs: jax.Array, violations: jax.Array, budget: Scalar, within: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The edge (i, j) of the experts' lower convex hull that spans the budget, or (i, i).

    Each end is replaced in turn by the best partner for the other. When neither improves, no
    expert lies below the edge. That takes a few O(N) passes, where trying all pairs is O(N²).
    """
    cheapest = jnp.argmin(jnp.where(within, costs, jnp.inf))
    tempting = ~within & (costs < costs[cheapest])

    def slopes(end: jax.Array) -> jax.Array:
        return (costs - costs[end]) / (violations - violations[end])

    def cost(i: jax.Array, j: jax.Array) -> jax.Array:
        return costs[i] + _share(violations, budget, i, j) * (costs[j] - costs[i])

    def improve(search: Arrays) -> Arrays:
        i, j, _ = search
        outer = jnp.argmin(jnp.where(tempting, slopes(i), jnp.inf))
        inner = jnp.argmax(jnp.where(within, slopes(outer), -jnp.inf))
        return inner, outer, cost(inner, outer) < cost(i, j)

    start: Arrays = (cheapest, cheapest, tempting.any() & within.any())
    i, j, _ = jax.lax.while_loop(lambda search: search[2], improve, start)
    return i, j
