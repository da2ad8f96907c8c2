"""What a comparator reports."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import Scalar, working_dtype
from cocojax.numerics.summation import Total

_PROMISED = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-6}


def promised_accuracy() -> float:
    """The accuracy of the best cost when the status is OK, relative to the run's costs."""
    return _PROMISED[working_dtype()]


class Solution(NamedTuple):
    """The best point that a solver found.

    Attributes:
        value: Infinite if no point was feasible.
        gap: No feasible point is cheaper by more than this.
        saving: How much cost the point may have saved by using its constraints' slack.
        negligible: A value smaller than this is zero, up to rounding error.
        converged: Whether it found a point, or proved that there is none.
    """

    point: jax.Array
    value: jax.Array
    gap: jax.Array
    saving: jax.Array
    negligible: jax.Array
    converged: jax.Array

    @classmethod
    def none(cls, point: jax.Array) -> "Solution":
        zero = jnp.zeros(())
        return cls(jnp.asarray(point), jnp.full((), jnp.inf), zero, zero, zero, jnp.bool(True))

    @property
    def error(self) -> jax.Array:
        """How far the true optimum may be from `value`, on either side, unless both are zero."""
        error = jnp.maximum(self.gap, self.saving)
        return jnp.where(jnp.abs(self.value) + error <= self.negligible, 0, error)

    @property
    def is_accurate(self) -> jax.Array:
        """Whether it has the promised accuracy, whatever a policy's cost may be."""
        return jnp.isinf(self.value) | (self.error <= promised_accuracy() * jnp.abs(self.value))


class Hindsight(NamedTuple):
    """The best feasible action. If there is none, its cost means nothing.

    Attributes:
        action: One, or a row for each round.
        gap: No feasible action is cheaper than `cost` by more than this.
        converged: Whether the search converged. If not, the other fields mean nothing.
        refuted: Whether it came from an adversary's `best_action`, and failed the check.
        violation: Its CCV, unless that is known to be within the budget.
        excess: The part of `violation` that rounding error does not explain.
        error: How far the true optimum may be from `cost`, on either side.
    """

    action: jax.Array
    cost: Total
    feasible: jax.Array
    min_budget: jax.Array
    gap: jax.Array
    converged: jax.Array
    refuted: jax.Array | bool = False
    violation: jax.Array | None = None
    excess: jax.Array | None = None
    error: Scalar = 0.0

    def is_accurate_beside(self, cost: jax.Array) -> jax.Array:
        """Whether it is known well enough for the regret of a policy with that total cost."""
        scale = jnp.fmax(jnp.abs(cost), jnp.abs(self.cost.value))
        return self.converged & ~(self.error > promised_accuracy() * scale)
