"""Algorithm 1 of the paper."""

import math

import jax

from cocojax.learners.constrained_hedge import PAPER_C, ConstrainedHedge, hedge_bounds, hedge_rate
from cocojax.policies.weighting import Weighting, WeightsOnExperts
from cocojax.protocols import Bounds, Problem
from cocojax.protocols.guarantees import Assumption, Guarantee, paper_guarantee
from cocojax.pytree import Scalar, pytree_dataclass
from cocojax.validation import NON_NEGATIVE, POSITIVE, UNIT, parameter


class Lyapunov(Weighting):
    """What Algorithms 1 and 2 share."""

    beta: Scalar
    c: Scalar

    def _learner(self, problem: Problem, shape: tuple[int, ...]) -> ConstrainedHedge:
        rate = self._rate(problem, math.prod(shape))
        return ConstrainedHedge.start(shape, rate, problem.known_horizon)

    def _bounds(self, problem: Problem, experts: int, rounds: Scalar) -> Bounds:
        rate, budget = self._rate(problem, experts), self._mapped_budget(problem)
        return hedge_bounds(rate, budget, problem.known_horizon, experts)

    def _rate(self, problem: Problem, experts: int) -> jax.Array:
        budget, horizon = self._mapped_budget(problem), problem.known_horizon
        return hedge_rate(self.beta, budget, horizon, experts, self.c)


@pytree_dataclass
class LyapunovHedge(Lyapunov, WeightsOnExperts):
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
