"""The step of adaptive gradient descent, D / √(2·Σ|∇|²)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Scalar
from cocojax.numerics.safe import safe_divide, safe_sqrt
from cocojax.numerics.summation import Total


class AdaptiveStep(NamedTuple):
    """Σ|∇|² and D. Scaling all the gradients by one factor leaves the steps unchanged."""

    squared_gradients: Total
    diameter: jax.Array

    @classmethod
    def start(cls, diameter: Scalar) -> "AdaptiveStep":
        return cls(Total.zeros(), jnp.asarray(diameter, dtype=float))

    def plus(self, gradient: jax.Array, shrink: Scalar) -> "AdaptiveStep":
        """With one more gradient. If their unit has changed, `shrink` converts the sum to it."""
        squares = self.squared_gradients.times(shrink**2).plus(jnp.sum(gradient**2))
        return AdaptiveStep(squares, self.diameter)

    @property
    def size(self) -> jax.Array:
        """D / √(2·Σ|∇|²), or 0 while every gradient has been zero."""
        return safe_divide(self.diameter, safe_sqrt(2 * self.squared_gradients.value))
