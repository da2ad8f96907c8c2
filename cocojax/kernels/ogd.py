"""Projected gradient descent with the adaptive step D / √(2·Σ|∇|²)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.kernels.summation import Total
from cocojax.protocols import Domain
from cocojax.pytree import Scalar
from cocojax.safe import safe_divide, safe_sqrt


class AdaptiveOGD(NamedTuple):
    """The learner's state. The path does not depend on the gradients' unit."""

    x: jax.Array
    squared_gradients: Total
    domain: Domain

    @classmethod
    def start(cls, domain: Domain) -> "AdaptiveOGD":
        return cls(domain.center, Total.zeros(), domain)

    def update(self, gradient: jax.Array, shrink: Scalar = 1.0) -> "AdaptiveOGD":
        """Step, or stay put while every gradient has been zero.

        `shrink` first converts the past to this gradient's unit.
        """
        squares = self.squared_gradients.times(shrink**2).plus(jnp.sum(gradient**2))
        step = safe_divide(self.domain.diameter, safe_sqrt(2 * squares.value))
        return AdaptiveOGD(self.domain.project(self.x - step * gradient), squares, self.domain)
