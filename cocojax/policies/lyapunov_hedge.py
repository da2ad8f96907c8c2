"""Algorithm 1 of the paper."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.certificates.premises import Premises
from cocojax.geometry.experts import count_experts, expert_costs, expert_violations
from cocojax.learners.constrained_hedge import PAPER_C, ConstrainedHedge, hedge_bounds, hedge_rate
from cocojax.numerics.units import Units, check_unit_range
from cocojax.protocols import Bounds, Certificate, Evidence, Function, Problem
from cocojax.protocols.guarantees import Assumption, Guarantee, paper_guarantee
from cocojax.pytree import Scalar, pytree_dataclass
from cocojax.validation import NON_NEGATIVE, POSITIVE, UNIT, Validated, parameter


class State(NamedTuple):
    learner: ConstrainedHedge
    units: Units


@pytree_dataclass
class LyapunovHedge(Validated):
    """Algorithm 1: adaptive Hedge on f_t + λe^(λQ)·g_t, where Q is the violation so far.

        Q ← Q + ⟨g, p⟩      L ← L + f + λe^(λQ)·g      p ∝ exp(−η·L)

    η is that of `AdaptiveHedge`. With λ = T^(β−1) / (2c·ln N), regret is O(√(T ln N) + T^β) and CCV
    is O(T^(1−β) ln N ln T). It plays a `Simplex`, and needs costs and violations in [0, 1].

    Args:
        beta: The trade-off, in [0, 1]. A larger β lowers CCV and raises regret.
        budget: The total violation allowed to the comparator. It caps λ.
        c: The constant in λ. A lower c reacts to violations sooner, but may lose the bounds.

    Examples:
        >>> import cocojax as cj
        >>> policy, adversary = cj.policies.LyapunovHedge(beta=0.9), cj.adversaries.PaperExperts()
        >>> out = cj.simulate(policy, adversary, horizon=5000)
        >>> print(f"regret {out.regret:.0f} ≤ {out.regret_bound:.0f}")
        regret -65 ≤ 4645
        >>> print(f"CCV {out.ccv:.0f} ≤ {out.ccv_bound:.0f}")
        CCV 602 ≤ 1453
    """

    beta: Scalar = parameter(0.75, UNIT)
    budget: Scalar = parameter(0.0, NON_NEGATIVE)
    c: Scalar = parameter(PAPER_C, POSITIVE)

    @property
    def guarantee(self) -> Guarantee:
        rates = "O(√(T ln N) + T^β)", "Õ(T^(1−β) ln N)"
        return paper_guarantee(self.beta, *rates, Assumption.EXPERTS)

    def init(self, problem: Problem) -> State:
        learner = ConstrainedHedge.start((self._experts(problem),), self._rate(problem))
        return State(learner, Units.of(problem))

    def act(self, state: State) -> jax.Array:
        return state.learner.weights()

    def update(self, state: State, f: Function, g: Function) -> State:
        experts = state.learner.hedge.losses.size
        costs = state.units.cost(expert_costs(f, experts))
        violations = state.units.violation(expert_violations(g, experts))
        # The same sums as the engine's f(p) and g(p), so that XLA computes them once.
        means = (jnp.sum(values * self.act(state)) for values in (costs, violations))
        return state._replace(learner=state.learner.update(costs, violations, *means))

    def check(self, problem: Problem) -> None:
        self._experts(problem)
        check_unit_range(problem, "LyapunovHedge")

    def bounds(self, problem: Problem) -> Bounds:
        """The bounds on any run that meets the premises and has a feasible expert."""
        units = Units.of(problem)
        budget = self.budget / units.violation_unit
        bounds = hedge_bounds(self._rate(problem), budget, problem.horizon, self._experts(problem))
        return units.restore(bounds)

    def premises(self, problem: Problem) -> Premises:
        units = Units.of(problem)
        return Premises(units.cost_range, units.violation_unit, budget=self.budget, on_experts=True)

    def certify(self, problem: Problem, evidence: Evidence) -> Certificate:
        return Certificate(self.bounds(problem))

    def _rate(self, problem: Problem) -> jax.Array:
        budget = self.budget / Units.of(problem).violation_unit
        return hedge_rate(self.beta, budget, problem.horizon, self._experts(problem), self.c)

    def _experts(self, problem: Problem) -> int:
        return count_experts(problem, "LyapunovHedge")
