"""Hedge with the paper's self-confident learning rate (Theorem 1), on losses of any scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Scalar
from cocojax.numerics.fast_math import decay, least_non_negative
from cocojax.numerics.safe import safe_sqrt
from cocojax.numerics.summation import Remainder, Total, first_remainder
from cocojax.runtime.configuration import LIBRARY_REDUCTION


class Hedge(NamedTuple):
    """The totals of adaptive Hedge. Scaling L, L̃ and G by one factor leaves the weights unchanged.

    Attributes:
        losses: Each expert's total loss L, up to a common offset that keeps the leaders near 0.
        own_loss: The learner's total loss, L̃.
        loss_bound: G, the bound on the last round's losses.
        remainder: The rounding error of `losses`, in a run that is long enough to need it.
    """

    losses: jax.Array
    own_loss: Total
    loss_bound: jax.Array
    remainder: Remainder = None

    @classmethod
    def start(cls, shape: tuple[int, ...], loss_bound: Scalar, horizon: int | None) -> "Hedge":
        loss_bound = jnp.asarray(loss_bound, dtype=float)
        return cls(jnp.zeros(shape), Total.zeros(), loss_bound, first_remainder(shape, horizon))

    def learning_rate(self, gamma: Scalar) -> jax.Array:
        """η = √(ln N / (G·(L̃ + γG))), arranged so that G is never squared."""
        # L̃ is negative only if the losses are out of range. |L̃| keeps η real then too.
        rounds = jnp.abs(self.own_loss.value) / self.loss_bound + gamma
        return math.sqrt(math.log(self.losses.size)) / (jnp.sqrt(rounds) * self.loss_bound)

    def masses(self, eta: jax.Array) -> jax.Array:
        """exp(−η·L(i)) for each expert, scaled so that the largest is 1."""
        return decay(eta, self.losses, least(self.losses))

    def update(
        self, losses: jax.Array, own_loss: jax.Array, loss_bound: Scalar, shrink: Scalar = 1.0
    ) -> "Hedge":
        """L ← L + `losses`, L̃ ← L̃ + `own_loss` and G ← `loss_bound`.

        If the unit of the losses has changed, `shrink` converts the totals to the new one.
        """
        lowest, remainder = least(self.losses), self.remainder
        if remainder is None:
            totals = (self.losses - lowest) * shrink + losses
        else:
            # The remainder is too small to need converting, and in this order a round is faster.
            totals, remainder = Total(self.losses * shrink, losses + remainder).plus(
                -lowest * shrink
            )
        own_total = self.own_loss.times(shrink).plus(own_loss)
        return Hedge(totals, own_total, jnp.asarray(loss_bound, dtype=float), remainder)

    def map_experts(self, function: Callable[[jax.Array], jax.Array]) -> "Hedge":
        """With `function` applied to the arrays that have an entry for each expert."""
        losses, remainder = jax.tree.map(function, (self.losses, self.remainder))
        return self._replace(losses=losses, remainder=remainder)


def least(values: jax.Array) -> jax.Array:
    """The minimum of values of either sign. It has no gradient.

    Two integer reductions are cheaper than one of floats. Read as unsigned integers, negative
    floats lie above all others, and the most negative is the greatest.
    """
    values = jax.lax.stop_gradient(values)
    if values.dtype != jnp.float32 or values.size >= LIBRARY_REDUCTION:
        return jnp.min(values)
    greatest_bits = jnp.max(jax.lax.bitcast_convert_type(values, jnp.uint32))
    most_negative = jax.lax.bitcast_convert_type(greatest_bits, jnp.float32)
    return jnp.where(most_negative < 0, most_negative, least_non_negative(values))


def normalised(masses: jax.Array) -> jax.Array:
    """The masses, divided by their sum."""
    return masses * (1 / jnp.sum(masses))


def small_loss_bound(
    experts: int, comparator_loss: Scalar, loss_bound: Scalar, gamma: Scalar
) -> jax.Array:
    """Theorem 1: regret ≤ 2γ·√(L*·G_T·ln N) + 7γ²·G_T·ln N."""
    scale = loss_bound * math.log(experts)
    return 2 * gamma * safe_sqrt(comparator_loss) * safe_sqrt(scale) + 7 * gamma**2 * scale
