"""The Lyapunov queue, which turns (f, g) into the surrogate cost f + Φ′(Q)·g with Φ = e^(λQ)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Scalar
from cocojax.numerics.fast_math import LN2, exp2_negative
from cocojax.numerics.summation import Total


class Surrogate(NamedTuple):
    """This round's surrogate cost, f + Φ′(Q)·g, in the queue's current unit.

    Attributes:
        cost_weight: The factor of f, which is 1 divided by the unit.
        violation_weight: The factor of g, which is Φ′(Q) divided by the unit.
        shrink: The factor that converts a sum of earlier surrogates to that unit.
    """

    cost_weight: jax.Array
    violation_weight: jax.Array
    shrink: jax.Array

    def __call__(self, cost: Scalar, violation: Scalar) -> jax.Array:
        """f + Φ′(Q)·g, for values or gradients of f and g."""
        return self.cost_weight * cost + self.violation_weight * violation


class Queue(NamedTuple):
    """The queue's length Q, and the unit 2^k in which surrogate costs are measured.

    e^(λQ) overflows on an infeasible instance, so surrogates are divided by the next power of two
    above it. The learners are scale-free, so their actions are the same. k is an integer, so that
    rescaling is exact: a factor of 1 − 10⁻⁸ in every round would be rounded to 1 in float32.

    Attributes:
        rate: λ.
        doubling_length: ln 2 / λ, the growth in Q that doubles e^(λQ).
        length: Q.
        doublings: k.
        inverse_unit: 2^(−k).
    """

    rate: jax.Array
    doubling_length: jax.Array
    length: Total
    doublings: jax.Array
    inverse_unit: jax.Array

    @classmethod
    def start(cls, rate: Scalar) -> "Queue":
        rate = jnp.asarray(rate, dtype=float)
        return cls(rate, LN2 / rate, Total.zeros(), jnp.zeros(()), jnp.ones(()))

    def push(self, violation: jax.Array) -> tuple["Queue", Surrogate]:
        """Add a round's violation to Q. The surrogate uses the new Q."""
        length = self.length.plus(violation)
        exponent = length.value / self.doubling_length
        doublings = jnp.ceil(exponent)
        shrink = exp2_negative(doublings - self.doublings)
        inverse_unit = self.inverse_unit * shrink
        queue = Queue(self.rate, self.doubling_length, length, doublings, inverse_unit)
        slope = self.rate * exp2_negative(doublings - exponent)
        return queue, Surrogate(queue.inverse_unit, slope, shrink)
