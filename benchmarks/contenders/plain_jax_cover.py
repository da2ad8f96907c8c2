"""Algorithm 2 as a user would write it: `softmax`, and a `vmap` over an (N, d) array."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.contenders.sharding import shared_out
from benchmarks.workloads import Workload


def _cost(x: jax.Array, center: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum((x - center) ** 2)


def _constraint(x: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return a @ x + b


@jax.jit
def _run(beta: float, points: jax.Array, slack: float, rounds: Any) -> Any:
    log_n = math.log(len(points))
    rate = len(rounds[0]) ** (beta - 1) / (20 * log_n)

    def step(carry: Any, row: Any) -> Any:
        losses, own_loss, queue, bound = carry
        center, a, b = row
        p = jax.nn.softmax(-jnp.sqrt(log_n / (bound * (own_loss + 1.08 * bound))) * losses)
        x = p @ points
        f = jax.vmap(_cost, (0, None))(points, center)
        g = jnp.maximum(jax.vmap(_constraint, (0, None, None))(points, a, b) - slack, 0)
        queue += p @ g
        slope = rate * jnp.exp(rate * queue)
        surrogate = f + slope * g
        scores = _cost(x, center), jnp.maximum(_constraint(x, a, b), 0)
        return (losses + surrogate, own_loss + p @ surrogate, queue, 1 + slope), scores

    _, scores = jax.lax.scan(step, (jnp.zeros(len(points)), 0.0, 0.0, 1 + rate), rounds)
    return [score.sum().reshape(1, 1) for score in scores]


def program(workload: Workload) -> tuple[Any, ...]:
    side = math.isqrt(workload.width)
    axis = (jnp.arange(side) + 0.5) / side
    points = shared_out(jax.jit(lambda x: jnp.stack(jnp.meshgrid(x, x), -1).reshape(-1, 2))(axis))
    slack, rounds = workload.slack(), tuple(map(jnp.asarray, workload.square_problem()))
    return _run, workload.betas.item(), points, slack, rounds
