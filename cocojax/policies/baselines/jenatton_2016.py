"""Adaptive primal-dual gradient steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Scalar, floats, pytree_dataclass
from cocojax.core.validation import POSITIVE, UNIT, parameter
from cocojax.geometry.functions import worst_of
from cocojax.numerics.summation import Remainder, added, first_remainder
from cocojax.policies.baselines.descent import GradientPolicy, Iterate, one_if_zero, otherwise
from cocojax.protocols import Function, Problem
from cocojax.protocols.guarantees import Assumption, Guarantee, Rate, traded_regret


class State(NamedTuple):
    at: Iterate
    multiplier: jax.Array
    eta: jax.Array
    theta: jax.Array
    remainder: Remainder = None


@pytree_dataclass
class Jenatton2016(GradientPolicy):
    """Gradient descent and ascent on a regularised Lagrangian of g = max_i g_i.

        x ← P(x − η_t·(∇f + λ·∇g))                      η_t = η/t^β
        λ ← max(0, λ + (g − θ_t·λ) / (θ_t·(t + 1)))     θ_t = θ/t^β

    It assumes fixed constraints, and bounds the signed sum, not the CCV.

    Args:
        beta: The trade-off, in [0, 1].
        radius: R, the radius of a ball around the domain; by default D/2.
        eta: η; by default R/G.
        theta: θ; by default 6RG.
        lipschitz: G; by default the problem's.
        start: The first action; by default the domain's centre.

    Examples:
        >>> import cocojax as cj
        >>> policy, adversary = cj.policies.Jenatton2016(), cj.adversaries.YuNeelyLinear()
        >>> out = cj.simulate(policy, adversary, horizon=200)
        >>> print(f"regret {out.regret:.1f}, signed sum {out.signed_violation:.1f}")
        regret -57.5, signed sum 114.4
    """

    beta: Scalar = parameter(0.5, UNIT)
    radius: Scalar | None = parameter(None, POSITIVE)
    eta: Scalar | None = parameter(None, POSITIVE)
    theta: Scalar | None = parameter(None, POSITIVE)

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee(
            regret=traded_regret(self.beta),
            violation=Rate("O(T^(1−β/2))", 1 - floats(self.beta) / 2),
            metric="signed_violation",
            assumptions=(Assumption.FIXED_CONSTRAINTS,),
            reference="Jenatton, Huang and Archambeau, 2016",
            provenance="second-hand at β = ½, else recalled",
        )

    def init(self, problem: Problem) -> State:
        radius = one_if_zero(otherwise(self.radius, problem.domain.diameter / 2))
        eta = otherwise(self.eta, radius / self._g(problem))
        theta = otherwise(self.theta, 6 * radius * self._g(problem))
        remainder = first_remainder((), problem.horizon)
        return State(self._first(problem), jnp.zeros(()), eta, theta, remainder)

    def update(self, state: State, f: Function, g: Function) -> State:
        at, multiplier, eta, theta, remainder = state
        value, gradient = jax.value_and_grad(worst_of, 1)(g, at.x)
        decay = at.round**-self.beta
        ascent = (value / (theta * decay) - multiplier) / (at.round + 1)
        step = eta * decay * (jax.grad(f)(at.x) + multiplier * gradient)
        multiplier, remainder = added(multiplier, remainder, ascent, least=0)
        return State(at.descended(step), multiplier, eta, theta, remainder)

    def premises(self, problem: Problem) -> None:
        """None, since its theorem gives only orders of growth."""
