"""Algorithm 3 of the paper. The comments give the numbers of the lines in its box."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.certificates.premises import Premises
from cocojax.certificates.verdict import foresee
from cocojax.core.errors import InputError
from cocojax.core.pytree import Scalar, is_concrete, pytree_dataclass
from cocojax.core.validation import NON_NEGATIVE, POSITIVE, UNIT, Validated, parameter
from cocojax.geometry.functions import violation
from cocojax.learners.adaptive_step import AdaptiveStep
from cocojax.learners.projected_step import projected_step
from cocojax.learners.queue import Queue
from cocojax.learners.tradeoff import lyapunov_bounds, lyapunov_rate
from cocojax.numerics.summation import Remainder, first_remainder
from cocojax.numerics.units import Units, check_unit_range
from cocojax.protocols import Bounds, Certificate, Domain, Evidence, Function, Problem
from cocojax.protocols.guarantees import Assumption, Guarantee, paper_guarantee

# The constant of adaptive gradient descent's small-loss bound.
_PAPER_C = 4.0


class State(NamedTuple):
    x: jax.Array
    domain: Domain
    step: AdaptiveStep
    queue: Queue
    units: Units
    remainder: Remainder = None


@pytree_dataclass
class SmoothOGD(Validated):
    """Algorithm 3: adaptive gradient descent on f_t + λe^(λQ)·g_t⁺.

        Q ← Q + g⁺(x)      v = ∇f + λe^(λQ)·∇g⁺      x ← P(x − D·v / √(2·Σ|v|²))

    With λ = T^(β−1) / (2c·D²M), regret is O(D√(MT) + T^β) and CCV is O(M·T^(1−β) ln T). It needs
    M, and values in [0, 1]. It is certified only if the costs and constraints are known to be
    smooth and non-negative on all of R^d: squared distances and hinges, least squares, logistic.

    Args:
        beta: The trade-off, in [0, 1]. A larger β lowers CCV and raises regret.
        budget: The total violation allowed to the comparator. It caps λ.
        c: The constant in λ. A lower c reacts to violations sooner, but may lose the bounds.
        smoothness: M. By default the problem's. One below that is played, but not certified.

    Examples:
        >>> import cocojax as cj
        >>> policy, adversary = cj.policies.SmoothOGD(beta=1), cj.adversaries.PlantedSmooth(3)
        >>> out = cj.simulate(policy, adversary, horizon=500)
        >>> print(f"regret {out.regret:.0f} ≤ {out.regret_bound:.0f}")
        regret -134 ≤ 715
        >>> print(f"CCV {out.ccv:.0f} ≤ {out.ccv_bound:.0f}")
        CCV 121 ≤ 333
    """

    beta: Scalar = parameter(0.75, UNIT)
    budget: Scalar = parameter(0.0, NON_NEGATIVE)
    c: Scalar = parameter(_PAPER_C, POSITIVE)
    smoothness: Scalar | None = parameter(None, POSITIVE)

    @property
    def guarantee(self) -> Guarantee:
        return paper_guarantee(self.beta, "O(√(MT) + T^β)", "Õ(M·T^(1−β))", Assumption.SMOOTH)

    def init(self, problem: Problem) -> State:
        # Theorem 5: Φ(Q) = e^(λQ), with λ = T^(β−1) / (2c·D²M) and c = 4.
        domain, queue = problem.domain, Queue.start(self._rate(problem))
        # Line 1: x_1 may be any point. We take the centre.
        x, step = jnp.asarray(domain.center, dtype=float), AdaptiveStep.start(domain.diameter)
        remainder = first_remainder(x.shape, problem.horizon)
        return State(x, domain, step, queue, Units.of(problem), remainder)

    def act(self, state: State) -> jax.Array:
        return state.x

    def update(self, state: State, f: Function, g: Function) -> State:
        x, domain, step, queue, units, remainder = state
        cost_gradient = jax.grad(lambda x: units.cost(f(x)))(x)
        violated, g_gradient = jax.value_and_grad(lambda x: units.violation(violation(g, x)))(x)
        # Line 3: ∇_t = ∇f_t(x_t) + Φ′(Q(t))·∇g_t(x_t), where Q(t) = Q(t−1) + g_t(x_t).
        queue, surrogate = queue.push(violated)
        gradient = surrogate(cost_gradient, g_gradient)
        # Line 4: η_t = D / √(2·Σ|∇_τ|²).
        step = step.plus(gradient, surrogate.shrink)
        # Line 5: x_(t+1) = Proj(x_t − η_t·∇_t).
        x, remainder = projected_step(domain, x, remainder, step.size * gradient)
        return State(x, domain, step, queue, units, remainder)

    def check(self, problem: Problem) -> None:
        self._stated_smoothness(problem)
        check_unit_range(problem, "SmoothOGD")

    def bounds(self, problem: Problem) -> Bounds:
        """The bounds on any feasible run whose functions are as the problem states."""
        return foresee(self.premises(problem), self._formula(problem), problem).bounds

    def premises(self, problem: Problem) -> Premises:
        units = Units.of(problem)
        smoothness = units.parts(self._mapped_smoothness(problem))
        return Premises(
            units.cost_range, units.violation_unit, smoothness=smoothness, budget=self.budget
        )

    def certify(self, problem: Problem, evidence: Evidence) -> Certificate:
        return Certificate(self._formula(problem))

    def _formula(self, problem: Problem) -> Bounds:
        units = Units.of(problem)
        budget, k = units.budget(self.budget), self._k(problem)
        bounds = lyapunov_bounds(self._rate(problem), budget, problem.known_horizon, k, _PAPER_C)
        return units.restore(bounds)

    def _rate(self, problem: Problem) -> jax.Array:
        budget = Units.of(problem).budget(self.budget)
        return lyapunov_rate(self.beta, budget, problem.known_horizon, self._k(problem), self.c)

    def _k(self, problem: Problem) -> jax.Array:
        """K = D²M, with M that of the functions as they are mapped to [0, 1]."""
        diameter = problem.domain.diameter
        # A single point is played whatever λ is.
        return jnp.where(diameter > 0, diameter**2 * self._mapped_smoothness(problem), 1.0)

    def _mapped_smoothness(self, problem: Problem) -> jax.Array:
        parts = problem.smoothness_parts if self.smoothness is None else None
        return Units.of(problem).constant(self._smoothness(problem), parts)

    def _smoothness(self, problem: Problem) -> Scalar:
        smoothness = self._stated_smoothness(problem)
        # A traced M cannot raise an error, so a useless one becomes NaN, which sets the status.
        return jnp.where((smoothness > 0) & (smoothness < math.inf), smoothness, jnp.nan)

    def _stated_smoothness(self, problem: Problem) -> Scalar:
        smoothness = problem.smoothness if self.smoothness is None else self.smoothness
        if smoothness is None or (is_concrete(smoothness) and not 0 < float(smoothness) < math.inf):
            raise InputError(
                "SmoothOGD needs a positive smoothness constant M, and none can be computed for "
                "functions that are Custom, all affine, or not differentiable. Pass smoothness=M "
                "to the adversary or the policy, or use CoverHedge."
            )
        return smoothness
