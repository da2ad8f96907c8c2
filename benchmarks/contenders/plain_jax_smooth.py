"""Algorithm 3 on the unit ball as a user would write it, with `PlantedSmooth`'s distribution."""

from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.contenders.sharding import shared_out
from benchmarks.workloads import SMOOTH_SLOPE, SMOOTH_WEIGHT, Workload, smooth_direction

_SMOOTHNESS = 2 * SMOOTH_SLOPE**2


def _run(beta: jax.Array, rounds: Any) -> Any:
    horizon, dimension = rounds[0].shape
    rate = horizon ** (beta - 1) / (8 * 2**2 * _SMOOTHNESS)

    def step(carry: Any, row: Any) -> Any:
        x, queue, squares, total = carry
        center, a, b = row
        cost, cost_gradient = jax.value_and_grad(
            lambda x: SMOOTH_WEIGHT * jnp.sum((x - center) ** 2)
        )(x)
        violation, gradient = jax.value_and_grad(lambda x: jnp.maximum(a @ x + b, 0) ** 2)(x)
        queue += violation
        gradient = cost_gradient + rate * jnp.exp(rate * queue) * gradient
        squares += gradient @ gradient
        x -= 2 / jnp.sqrt(2 * squares) * gradient
        return (x / jnp.maximum(jnp.linalg.norm(x), 1), queue, squares, total + cost), None

    (_, ccv, _, cost), _ = jax.lax.scan(step, (jnp.zeros(dimension), 0.0, 0.0, 0.0), rounds)
    return cost, ccv


def rounds_of(workload: Workload, seed: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The costs' centres, and the constraints' normals and offsets."""
    direction = smooth_direction(workload.width)
    shape = (workload.horizon, 2 * workload.width + 1)
    noise = jax.random.uniform(jax.random.key(seed), shape, minval=-1, maxval=1)
    jitter, tilt = jnp.split(noise[:, 1:] / workload.width**0.5, 2, axis=1)
    normals = (direction + tilt) / jnp.linalg.norm(direction + tilt, axis=1, keepdims=True)
    offsets = 0.3 * normals @ direction - 0.1 * (noise[:, 0] + 1)
    return 0.8 * direction + 0.2 * jitter, SMOOTH_SLOPE * normals, SMOOTH_SLOPE * offsets


def program(workload: Workload) -> tuple[Any, ...]:
    @jax.jit
    @jax.vmap
    def from_seed(seed: jax.Array) -> Any:
        return jax.vmap(_run, (0, None))(jnp.asarray(workload.betas), rounds_of(workload, seed))

    return from_seed, shared_out(jnp.arange(workload.instances))
