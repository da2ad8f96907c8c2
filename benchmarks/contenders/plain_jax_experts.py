"""What a competent user would write: `jit(vmap(vmap(scan(step))))`, with default settings."""

import math
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.contenders.sharding import shared_out
from benchmarks.workloads import EXPERTS, Workload, paper_distribution

_LOG_N = math.log(EXPERTS)


def play(beta: jax.Array, costs: jax.Array, violations: jax.Array) -> Any:
    rate = len(costs) ** (beta - 1) / (20 * _LOG_N)
    gamma = jnp.maximum(1.08, jnp.exp(rate))

    def step(carry: Any, row: Any) -> Any:
        losses, own_loss, queue, bound, cost = carry
        f, g = row
        p = jax.nn.softmax(-jnp.sqrt(_LOG_N / (bound * (own_loss + gamma * bound))) * losses)
        queue += p @ g
        slope = rate * jnp.exp(rate * queue)
        surrogate = f + slope * g
        return (losses + surrogate, own_loss + p @ surrogate, queue, 1 + slope, cost + p @ f), None

    start = (jnp.zeros(EXPERTS), 0.0, 0.0, 1 + rate, 0.0)
    (_, _, ccv, _, cost), _ = jax.lax.scan(step, start, (costs, violations))
    return cost - jnp.min(jnp.where(violations.sum(0) == 0, costs.sum(0), jnp.inf)), ccv


def program(workload: Workload) -> tuple[Any, ...]:
    def over_betas(costs: jax.Array, violations: jax.Array) -> Any:
        return jax.vmap(play, (0, None, None))(jnp.asarray(workload.betas), costs, violations)

    def from_seed(seed: jax.Array, means: jax.Array, widths: jax.Array) -> Any:
        noise = jax.random.uniform(jax.random.key(seed), means.shape, minval=-1, maxval=1)
        values = means + widths * noise
        return over_betas(values[:, 0], values[:, 1])

    if not workload.generated:
        return jax.jit(jax.vmap(over_betas)), *shared_out(workload.tables())
    seeds = shared_out(jnp.arange(workload.instances))
    distribution = map(jnp.asarray, paper_distribution(workload.horizon))
    return jax.jit(jax.vmap(from_seed, (0, None, None))), seeds, *distribution
