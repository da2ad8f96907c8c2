"""What the policies that play a distribution over experts share: reading a round, and premises."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp

from cocojax.certificates.premises import Premises
from cocojax.core.pytree import Scalar
from cocojax.geometry.experts import count_experts, expert_costs, expert_violations
from cocojax.numerics.units import Units, check_unit_range
from cocojax.protocols import Function, Problem


class ExpertRound(NamedTuple):
    """One round as a learner of weights sees it. All its values are in [0, 1].

    Attributes:
        costs: Each expert's cost, f_t(i).
        violations: Each expert's violation, g_t(i).
        own_cost: The learner's cost, ⟨f_t, p_t⟩.
        own_violation: The learner's violation, ⟨g_t, p_t⟩.
    """

    costs: jax.Array
    violations: jax.Array
    own_cost: jax.Array
    own_violation: jax.Array


class LearnsWeights(Protocol):
    """The state of an algorithm on experts, such as Algorithm 1."""

    def masses(self) -> jax.Array:
        """The weights up to a factor."""

    def weights(self) -> jax.Array: ...

    def update(self, seen: ExpertRound) -> Self: ...

    def map_experts(self, function: Callable[[jax.Array], jax.Array]) -> Self:
        """With `function` applied to the arrays that have an entry for each expert."""


def observe(f: Function, g: Function, weights: jax.Array, units: Units) -> ExpertRound:
    """The round in which those weights were played."""
    costs = units.cost(expert_costs(f, weights.size))
    violations = units.violation(expert_violations(g, weights.size))
    # The same sums as the engine's f(p) and g(p), so that XLA computes them once.
    return ExpertRound(costs, violations, jnp.sum(costs * weights), jnp.sum(violations * weights))


def check_experts(problem: Problem, policy: str) -> None:
    """Raise unless the problem is on experts, with values that are or will be in [0, 1]."""
    count_experts(problem, policy)
    check_unit_range(problem, policy)


def expert_premises(problem: Problem, budget: Scalar, anytime: bool) -> Premises:
    units = Units.of(problem)
    ranges = units.cost_range, units.violation_unit
    return Premises(*ranges, budget=budget, on_experts=True, anytime=anytime)
