"""Algorithm 1 of the paper. The comments give the numbers of the lines in its box.

`ConstrainedHedge` is the algorithm on arrays of the experts' values, which Algorithm 2 runs too.
`LyapunovHedge` is the policy that feeds it. They guard against overflow and rounding, and otherwise
compute this loop:

>>> import numpy as np
>>> T, N, beta, c = 400, 5, 0.9, 1.0
>>> costs, violations = np.random.default_rng(0).random((2, T, N)) * np.linspace(1, 0.5, N)
>>> violations[:, 0] = 0  # The dearest expert is the feasible one.

>>> lam = T ** (beta - 1) / (2 * c * np.log(N))
>>> gamma = max(1.08, np.exp(lam))
>>> Q, L, L_own, G, played = 0, np.zeros(N), 0, 1 + lam, []
>>> for f, g in zip(costs, violations):
...     eta = np.sqrt(np.log(N) / (G * (L_own + gamma * G)))
...     played.append(p := np.exp(-eta * L) / np.exp(-eta * L).sum())
...     Q += g @ p
...     G = 1 + lam * np.exp(lam * Q)
...     surrogate = f + lam * np.exp(lam * Q) * g
...     L_own, L = L_own + surrogate @ p, L + surrogate

`simulate` plays the same weights in every round:

>>> import cocojax as cj
>>> policy, table = cj.policies.LyapunovHedge(beta, c=c), cj.adversaries.Table(costs, violations)
>>> out = cj.simulate(policy, table, record=cj.Record(rounds=range(1, T + 1), actions=True))
>>> np.testing.assert_allclose(out.actions, played, rtol=1e-4)
>>> print(f"CCV {out.ccv:.2f}, and Q = {Q:.2f}")
CCV 22.50, and Q = 22.50
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.certificates.monitor import relative_tolerance
from cocojax.certificates.premises import Premises
from cocojax.core.pytree import Scalar, pytree_dataclass
from cocojax.core.validation import NON_NEGATIVE, POSITIVE, UNIT, Validated, parameter
from cocojax.geometry.experts import count_experts
from cocojax.learners.hedge import Hedge, normalised
from cocojax.learners.queue import Queue
from cocojax.learners.tradeoff import lyapunov_bounds, lyapunov_rate
from cocojax.numerics.units import Units
from cocojax.policies.on_experts import ExpertRound, check_experts, expert_premises, observe
from cocojax.protocols import Bounds, Certificate, Evidence, Function, Problem
from cocojax.protocols.guarantees import Assumption, Guarantee, paper_guarantee

# The paper's c covers Theorem 1's constants, max(2γ, 7γ²), for γ up to 1.19.
PAPER_C = 10.0
_LEAST_GAMMA, _GREATEST_GAMMA = 1.08, 1.19


class Parameters(NamedTuple):
    """Line 1: the inputs N, T and β, with the constant c and the comparator's budget."""

    experts: int
    horizon: int
    beta: Scalar
    c: Scalar
    budget: Scalar

    @property
    def rate(self) -> jax.Array:
        # Line 2: λ = T^(β−1) / (2c·ln N). A budget can lower it, as in Theorem 6.
        return lyapunov_rate(self.beta, self.budget, self.horizon, self._log_experts, self.c)

    def bounds(self) -> Bounds:
        """Theorem 2's, at this λ. They use the paper's c, whichever c gave the λ."""
        rate = self.rate
        bounds = lyapunov_bounds(rate, self.budget, self.horizon, self._log_experts, PAPER_C)
        return bounds.only_if(_gamma(rate) <= _GREATEST_GAMMA)

    @property
    def _log_experts(self) -> float:
        # ln 1 would make λ infinite. A single expert is played whatever λ is.
        return math.log(max(self.experts, 2))


class ConstrainedHedge(NamedTuple):
    """The algorithm's state: L, L̃ and G in `hedge`, Q and λ in `queue`, and γ."""

    hedge: Hedge
    queue: Queue
    gamma: jax.Array

    @classmethod
    def start(cls, shape: tuple[int, ...], parameters: Parameters) -> "ConstrainedHedge":
        """The experts may be laid out in any `shape`, such as that of a lattice."""
        rate = parameters.rate
        # Line 3: Q(0) = 0, L̃_0 = 0, L_0 = 0 and G_0 = 1 + Φ′(0) = 1 + λ.
        hedge = Hedge.start(shape, loss_bound=1 + rate, horizon=parameters.horizon)
        return cls(hedge, Queue.start(rate), _gamma(rate))

    def masses(self) -> jax.Array:
        # Line 5: η_t = √(ln N / (G_(t−1)·(L̃_(t−1) + γ·G_(t−1)))).
        eta = self.hedge.learning_rate(self.gamma)
        # Line 6: p_t(i) ∝ exp(−η_t·L_(t−1)(i)).
        return self.hedge.masses(eta)

    def weights(self) -> jax.Array:
        """p_t."""
        return normalised(self.masses())

    def update(self, seen: ExpertRound) -> "ConstrainedHedge":
        # Line 8: Q(t) = Q(t−1) + ⟨g_t, p_t⟩ and G_t = 1 + Φ′(Q(t)).
        queue, surrogate = self.queue.push(seen.own_violation)
        loss_bound = surrogate(1.0, 1.0)
        # Line 9: the surrogate cost is f̂_t = f_t + Φ′(Q(t))·g_t.
        losses = surrogate(seen.costs, seen.violations)
        # Line 10: L̃_t = L̃_(t−1) + ⟨f̂_t, p_t⟩ and L_t = L_(t−1) + f̂_t.
        own_loss = surrogate(seen.own_cost, seen.own_violation)
        hedge = self.hedge.update(losses, own_loss, loss_bound, surrogate.shrink)
        return ConstrainedHedge(hedge, queue, self.gamma)

    def map_experts(self, function: Callable[[jax.Array], jax.Array]) -> "ConstrainedHedge":
        return self._replace(hedge=self.hedge.map_experts(function))


def _gamma(rate: jax.Array) -> jax.Array:
    """A bound on G_t / G_(t−1), since Q grows by at most 1 a round."""
    return jnp.maximum(_LEAST_GAMMA, jnp.exp(rate))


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
        parameters = self._parameters(problem)
        return State(ConstrainedHedge.start((parameters.experts,), parameters), Units.of(problem))

    def act(self, state: State) -> jax.Array:
        return state.learner.weights()

    def update(self, state: State, f: Function, g: Function) -> State:
        # Line 7: observe f_t and g_t, and incur ⟨f_t, p_t⟩ and ⟨g_t, p_t⟩.
        seen = observe(f, g, self.act(state), state.units)
        return State(state.learner.update(seen), state.units)

    def check(self, problem: Problem) -> None:
        check_experts(problem, type(self).__name__)

    def premises(self, problem: Problem) -> Premises:
        return expert_premises(problem, self.budget, anytime=False)

    def bounds(self, problem: Problem) -> Bounds:
        """The bounds on any run that meets the premises and has a feasible expert."""
        return Units.of(problem).restore(self._parameters(problem).bounds())

    def certify(self, problem: Problem, evidence: Evidence) -> Certificate:
        # η is not defined for negative costs, whether or not the adversary states a range.
        lowest, _ = evidence.cost_range or (0.0, 1.0)
        negative = Units.of(problem).cost(jnp.asarray(lowest)) < -relative_tolerance()
        return Certificate(self.bounds(problem), in_range=~negative)

    def _parameters(self, problem: Problem) -> Parameters:
        experts = count_experts(problem, type(self).__name__)
        budget = Units.of(problem).budget(self.budget)
        return Parameters(experts, problem.known_horizon, self.beta, self.c, budget)
