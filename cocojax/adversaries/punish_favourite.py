"""An adaptive adversary on experts."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Scalar, pytree_dataclass, static
from cocojax.core.validation import NON_NEGATIVE, UNIT, Validated, checked_count, count, parameter
from cocojax.geometry.experts import PerExpert, expert_problem, expert_round
from cocojax.numerics import noise
from cocojax.protocols import Problem


@pytree_dataclass
class PunishFavourite(Validated):
    """Sees the policy's weights, then makes its favourite expert violate. One expert never does.

    The favourite is the heaviest expert other than the safe one. An expert that trails it by d
    in weight violates by penalty·exp(−sharpness·d), so a near tie is not decided by rounding.
    The unsafe experts are the cheap ones, which tempts the policy to stay with them.

    Args:
        penalty: The favourite's violation.
        sharpness: How fast the violation falls off behind the favourite.
        safe_cost: The safe expert's cost.
        cost_noise: The other experts' costs are uniform between 0 and this.
        experts: N.
        safe: The index of the safe expert.

    Examples:
        >>> import cocojax as cj
        >>> out = cj.simulate(cj.policies.LyapunovHedge(), cj.adversaries.PunishFavourite(), 200)
        >>> print(f"expert {out.best_expert}, CCV {out.ccv:.0f}")
        expert 0, CCV 102
    """

    penalty: Scalar = parameter(1.0, UNIT)
    sharpness: Scalar = parameter(20.0, NON_NEGATIVE)
    safe_cost: Scalar = parameter(0.5, UNIT)
    cost_noise: Scalar = parameter(0.5, UNIT)
    experts: int = count(20)
    safe: int = static(default=0)

    horizon: ClassVar[int] = 5000

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "safe", checked_count("safe", self.safe, 0, self.experts - 1))

    def problem(self, horizon: int) -> Problem:
        return expert_problem(self.experts, horizon)

    def init(self, problem: Problem) -> None:
        return None

    def draw(self, key: jax.Array, index: jax.Array) -> jax.Array:
        costs = self.cost_noise * noise.uniform(key, (self.experts,))
        return jnp.where(self._is_safe(), self.safe_cost, costs)

    def respond(
        self, memory: None, costs: jax.Array, x: jax.Array
    ) -> tuple[None, PerExpert, PerExpert]:
        exposed = jnp.where(self._is_safe(), 0, x)
        punishment = self.penalty * jnp.exp(self.sharpness * (exposed - jnp.max(exposed)))
        return None, *expert_round(costs, jnp.where(self._is_safe(), 0, punishment))

    def _is_safe(self) -> jax.Array:
        return jnp.arange(self.experts) == self.safe
