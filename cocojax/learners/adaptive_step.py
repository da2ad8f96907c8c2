"""The step of adaptive gradient descent, D / √(2·Σ|∇|²)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.numerics.safe import safe_divide, safe_sqrt
from cocojax.numerics.summation import Total
from cocojax.pytree import Scalar


class AdaptiveStep(NamedTuple):
    """What sets the step. The steps do not depend on the gradients' unit."""

    squared_gradients: Total
    diameter: jax.Array

    @classmethod
    def start(cls, diameter: Scalar) -> "AdaptiveStep":
        return cls(Total.zeros(), jnp.asarray(diameter, dtype=float))

    def along(self, gradient: jax.Array, shrink: Scalar) -> tuple["AdaptiveStep", jax.Array]:
        """The next state and the step, which is 0 while every gradient has been.

        `shrink` first converts the past to this gradient's unit.
        """
        squares = self.squared_gradients.times(shrink**2).plus(jnp.sum(gradient**2))
        length = safe_divide(self.diameter, safe_sqrt(2 * squares.value))
        return AdaptiveStep(squares, self.diameter), length * gradient
