"""The running score. The engine keeps it, so that no policy can miscount its own."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.errors import InputError
from cocojax.geometry.functions import worst_of
from cocojax.numerics.summation import Total
from cocojax.protocols import Function


class Score(NamedTuple):
    cost: Total
    ccv: Total
    signed_violation: Total
    squared_violation: Total

    @classmethod
    def start(cls) -> "Score":
        return cls._make(Total.zeros() for _ in cls._fields)

    def add(self, f: Function, g: Function, x: jax.Array) -> "Score":
        cost, signed = f(x), worst_of(g, x)
        if jnp.shape(cost):
            raise InputError(f"A cost must be a single number, but f(x) has shape {cost.shape}.")
        violation = jax.nn.relu(signed)
        # Regret is a small difference of two costs, so only the cost needs a compensated step.
        return Score(
            self.cost.plus(cost),
            self.ccv.plus_unsettled(violation),
            self.signed_violation.plus_unsettled(signed),
            self.squared_violation.plus_unsettled(violation**2),
        )

    def settled(self) -> "Score":
        """To be called after each chunk of rounds, and before the values are read."""
        return Score(*(total.settled() for total in self))

    def is_finite(self) -> jax.Array:
        return jnp.isfinite(self.cost.value) & jnp.isfinite(self.signed_violation.value)
