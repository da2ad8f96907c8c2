"""Buying power at many data centres, to serve the jobs that arrive."""

import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import Scalar, array_module, pytree_dataclass
from cocojax.core.validation import POSITIVE, UNIT, Validated, count, parameter
from cocojax.geometry.box import Box
from cocojax.geometry.functions import Affine, Custom
from cocojax.numerics import noise
from cocojax.protocols import Problem

_MOST_POWER = 1000.0
_ROUNDS_A_DAY = 288
_HALVINGS = 80


@pytree_dataclass
class JobScheduling(Validated):
    """The cost ⟨price_t, x⟩ on [0, 1000]^n, under the constraint arrivals_t ≤ Σ 4·ln(1 + 4x_i).

    Arrivals are Poisson. The papers use real prices, which we lack, so results here are not theirs.
    Each centre draws a level within 50% of `price`, and a phase for a wave of 288 rounds.
    Provenance: second-hand, except for the prices.

    Args:
        arrivals: The mean number of jobs a round.
        price: The mean price.
        amplitude: The amplitude of the daily wave, as a fraction of a centre's level.
        price_noise: Each price is also multiplied by a uniform factor within this distance of 1.
        centres: n, the number of data centres.

    Examples:
        >>> import cocojax as cj
        >>> adversary = cj.adversaries.JobScheduling(arrivals=100, centres=5)
        >>> out = cj.simulate(cj.policies.NeelyYu2017(), adversary, 288)
        >>> bool(out.feasible), out.best_action.shape
        (True, (5,))
    """

    arrivals: Scalar = parameter(2500.0, POSITIVE)
    price: Scalar = parameter(30.0, POSITIVE)
    amplitude: Scalar = parameter(0.3, UNIT)
    price_noise: Scalar = parameter(0.2, UNIT)
    centres: int = count(100)

    horizon: ClassVar[int] = 10 * _ROUNDS_A_DAY

    def problem(self, horizon: int) -> Problem:
        dearest = 1.5 * self.price * (1 + self.amplitude) * (1 + self.price_noise)
        busiest = self.arrivals + 12 * self.arrivals**0.5 + 30  # Its chance is under 10⁻²⁵.
        parts = (dearest * math.sqrt(self.centres), 16 * math.sqrt(self.centres))
        return Problem(
            Box(np.zeros(self.centres), np.full(self.centres, _MOST_POWER)),
            horizon,
            lipschitz=array_module(parts).maximum(*parts),
            lipschitz_parts=parts,
            cost_range=(0.0, dearest * self.centres * _MOST_POWER),
            max_violation=busiest,
            smoothness=64.0,
            smoothness_parts=(0.0, 64.0),
            strong_convexity=0.0,
            slater=busiest < 4 * self.centres * math.log1p(4 * _MOST_POWER),
        )

    def draw_once(self, key: jax.Array, horizon: int) -> jax.Array:
        return noise.uniform(key, (2, self.centres))

    def draw(self, key: jax.Array, index: jax.Array, sites: jax.Array) -> tuple[Affine, Custom]:
        levels, phases = sites
        time_of_day = (index % _ROUNDS_A_DAY).astype(float) / _ROUNDS_A_DAY
        wave = 1 + self.amplitude * jnp.sin(2 * jnp.pi * (time_of_day + phases))
        factors = 1 + self.price_noise * noise.symmetric(key, levels.shape)
        arrivals = jax.random.poisson(key, self.arrivals).astype(float)
        return Affine(self.price * (0.5 + levels) * wave * factors), Custom(_unserved, arrivals)

    def best_action(
        self, costs: Affine, constraints: Custom, budget: Scalar
    ) -> tuple[jax.Array, jax.Array]:
        """Water-filling: every centre between its limits has the same marginal price of service."""
        prices = jnp.sum(costs.a, axis=0)

        def power(marginal: jax.Array) -> jax.Array:
            return jnp.clip(marginal / prices - 0.25, 0, _MOST_POWER)

        def unserved(marginal: jax.Array) -> jax.Array:
            return jnp.sum(jax.nn.relu(constraints(power(marginal))))

        enough = jnp.max(prices) * (_MOST_POWER + 1)
        return power(_least(lambda m: unserved(m) <= budget, enough)), unserved(enough)


def _unserved(x: jax.Array, arrivals: jax.Array) -> jax.Array:
    return arrivals - 4 * jnp.sum(jnp.log1p(4 * x))


def _least(suffices: Callable[[jax.Array], jax.Array], high: jax.Array) -> jax.Array:
    """The least number from 0 to `high` that suffices, by bisection."""

    def halve(_: int, ends: jax.Array) -> jax.Array:
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(suffices(middle), ends.at[1].set(middle), ends.at[0].set(middle))

    return jax.lax.fori_loop(0, _HALVINGS, halve, jnp.stack([0 * high, high]))[1]
