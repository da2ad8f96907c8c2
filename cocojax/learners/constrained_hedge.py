"""Algorithm 1 on arrays of per-expert values: the Lyapunov queue feeding adaptive Hedge."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.learners.hedge import Hedge
from cocojax.learners.queue import Queue
from cocojax.learners.tradeoff import lyapunov_bounds, lyapunov_rate
from cocojax.protocols import Bounds
from cocojax.pytree import Scalar

# The paper's c covers Theorem 1's constants, max(2γ, 7γ²), for γ up to 1.19.
PAPER_C = 10.0
_LEAST_GAMMA = 1.08
_GREATEST_GAMMA = 1.19


class ConstrainedHedge(NamedTuple):
    """The learner's state."""

    hedge: Hedge
    queue: Queue
    gamma: jax.Array

    @classmethod
    def start(cls, shape: tuple[int, ...], rate: jax.Array, horizon: int) -> "ConstrainedHedge":
        return cls(Hedge.start(shape, 1 + rate, horizon), Queue.start(rate), _gamma(rate))

    def weights(self) -> jax.Array:
        return self.hedge.weights(self.gamma)

    def masses(self) -> jax.Array:
        return self.hedge.masses(self.gamma)

    def update(
        self, costs: jax.Array, violations: jax.Array, own_cost: jax.Array, own_violation: jax.Array
    ) -> "ConstrainedHedge":
        """Learn from one round's values, all in [0, 1], and their means under the weights."""
        queue, surrogate = self.queue.push(own_violation)
        hedge = self.hedge.update(
            losses=surrogate(costs, violations),
            own_loss=surrogate(own_cost, own_violation),
            loss_bound=surrogate(1.0, 1.0),
            shrink=surrogate.shrink,
        )
        return ConstrainedHedge(hedge, queue, self.gamma)

    def map_experts(self, function: Callable[[jax.Array], jax.Array]) -> "ConstrainedHedge":
        return self._replace(hedge=self.hedge.map_experts(function))


def hedge_rate(beta: Scalar, budget: Scalar, horizon: int, experts: int, c: Scalar) -> jax.Array:
    """The λ to play."""
    return lyapunov_rate(beta, budget, horizon, _log_experts(experts), c)


def hedge_bounds(rate: jax.Array, budget: Scalar, horizon: int, experts: int) -> Bounds:
    """The certified bounds at that λ. They use the paper's c, whichever c gave the λ."""
    bounds = lyapunov_bounds(rate, budget, horizon, _log_experts(experts), PAPER_C)
    return bounds.only_if(_gamma(rate) <= _GREATEST_GAMMA)


def _gamma(rate: jax.Array) -> jax.Array:
    """A bound on G_t / G_(t−1), since Q grows by at most 1 a round."""
    return jnp.maximum(_LEAST_GAMMA, jnp.exp(rate))


def _log_experts(experts: int) -> float:
    # ln 1 would make λ infinite. A lone expert is played whatever λ is.
    return math.log(max(experts, 2))
