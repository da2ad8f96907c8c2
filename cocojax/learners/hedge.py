"""Hedge with the paper's self-confident learning rate (Theorem 1), on losses of any scale."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.numerics.fast_math import decay, least_non_negative
from cocojax.numerics.safe import safe_sqrt
from cocojax.numerics.summation import Total
from cocojax.pytree import Scalar


class Hedge(NamedTuple):
    """The learner's state. The weights do not depend on the unit that all three share.

    Attributes:
        losses: Each expert's total loss L, up to a common offset that keeps the leaders near 0.
        own_loss: The learner's total loss, L̃.
        loss_bound: G, the bound on the last round's losses.
    """

    losses: jax.Array
    own_loss: Total
    loss_bound: jax.Array

    @classmethod
    def start(cls, shape: tuple[int, ...], loss_bound: Scalar) -> "Hedge":
        return cls(jnp.zeros(shape), Total.zeros(), jnp.asarray(loss_bound, dtype=float))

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
        return Hedge(
            (self.losses - least_non_negative(self.losses)) * shrink + losses,
            self.own_loss.times(shrink).plus(own_loss),
            jnp.asarray(loss_bound, dtype=float),
        )


def small_loss_bound(
    experts: int, comparator_loss: Scalar, loss_bound: Scalar, gamma: Scalar
) -> jax.Array:
    """Theorem 1: regret ≤ 2γ·√(L*·G_T·ln N) + 7γ²·G_T·ln N."""
    scale = loss_bound * math.log(experts)
    return 2 * gamma * safe_sqrt(comparator_loss) * safe_sqrt(scale) + 7 * gamma**2 * scale
