"""Hedge with the paper's self-confident learning rate (Theorem 1), on losses of any scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.numerics.fast_math import decay, least_non_negative
from cocojax.numerics.safe import safe_sqrt
from cocojax.numerics.summation import Remainder, Total, first_remainder
from cocojax.pytree import Scalar


class Hedge(NamedTuple):
    """The learner's state. The weights do not depend on the unit that all three share.

    Attributes:
        losses: Each expert's total loss L, up to a common offset that keeps the leaders near 0.
        own_loss: The learner's total loss, L̃.
        loss_bound: G, the bound on the last round's losses.
        remainder: What rounding has taken from `losses`.
    """

    losses: jax.Array
    own_loss: Total
    loss_bound: jax.Array
    remainder: Remainder = None

    @classmethod
    def start(cls, shape: tuple[int, ...], loss_bound: Scalar, horizon: int | None) -> "Hedge":
        loss_bound = jnp.asarray(loss_bound, dtype=float)
        return cls(jnp.zeros(shape), Total.zeros(), loss_bound, first_remainder(shape, horizon))

    def masses(self, gamma: Scalar) -> jax.Array:
        """exp(−ηL) with η = √(ln N / (G·(L̃ + γG))), scaled so that the largest is 1."""
        rounds = self.own_loss.value / self.loss_bound + gamma
        eta = math.sqrt(math.log(self.losses.size)) / (jnp.sqrt(rounds) * self.loss_bound)
        return decay(eta, self.losses, least_non_negative(self.losses))

    def weights(self, gamma: Scalar) -> jax.Array:
        """The masses as a distribution."""
        masses = self.masses(gamma)
        return masses * (1 / jnp.sum(masses))

    def update(
        self, losses: jax.Array, own_loss: jax.Array, loss_bound: Scalar, shrink: Scalar = 1.0
    ) -> "Hedge":
        """Add a round's losses. `shrink` first converts the past to this round's unit."""
        least, remainder = least_non_negative(self.losses), self.remainder
        if remainder is None:
            totals = (self.losses - least) * shrink + losses
        else:
            # The remainder is too small to need converting, and in this order a round is faster.
            totals, remainder = Total(self.losses * shrink, losses + remainder).plus(
                -least * shrink
            )
        own_total = self.own_loss.times(shrink).plus(own_loss)
        return Hedge(totals, own_total, jnp.asarray(loss_bound, dtype=float), remainder)

    def map_experts(self, function: Callable[[jax.Array], jax.Array]) -> "Hedge":
        losses, remainder = jax.tree.map(function, (self.losses, self.remainder))
        return self._replace(losses=losses, remainder=remainder)


def small_loss_bound(
    experts: int, comparator_loss: Scalar, loss_bound: Scalar, gamma: Scalar
) -> jax.Array:
    """Theorem 1: regret ≤ 2γ·√(L*·G_T·ln N) + 7γ²·G_T·ln N."""
    scale = loss_bound * math.log(experts)
    return 2 * gamma * safe_sqrt(comparator_loss) * safe_sqrt(scale) + 7 * gamma**2 * scale
