"""The CCV's gradient with respect to every parameter, by `jit(vmap(vmap(grad(scan))))`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.contenders import plain_jax_experts
from benchmarks.contenders.library import PAPER_FIELDS
from benchmarks.contenders.sharding import shared_out
from benchmarks.workloads import EXPERTS, Workload


def _ccv(beta: jax.Array, fields: dict[str, jax.Array], seed: jax.Array, horizon: int) -> jax.Array:
    expert, rounds = np.arange(EXPERTS), jnp.arange(1, horizon + 1)[:, None]
    wave = fields["amplitude"] * jnp.sin(2 * jnp.pi * rounds / fields["period"])
    cost = jnp.where(expert == 12, fields["best_cost"], fields["other_cost"] + wave)
    cost = jnp.where(expert == 8, fields["cheap_cost"], cost)
    violation = jnp.where(expert == 8, fields["cheap_violation"], fields["other_violation"])
    violation = jnp.where(np.isin(expert, (3, 6, 12)), 0, violation)
    spread = jnp.minimum(fields["violation_noise"], jnp.minimum(violation, 1 - violation))
    noise = jax.random.uniform(jax.random.key(seed), (2, *cost.shape), minval=-1, maxval=1)
    tables = cost + fields["cost_noise"] * noise[0], violation + spread * noise[1]
    return plain_jax_experts.play(beta, *tables)[1]


def program(workload: Workload) -> tuple[Any, ...]:
    """Its first two results are the `Scores`. The others are returned so that they are computed."""

    def gradient(beta: jax.Array, fields: dict[str, jax.Array], seed: jax.Array) -> Any:
        ccv = partial(_ccv, horizon=workload.horizon)
        by_beta, by_field = jax.grad(ccv, (0, 1))(beta, fields, seed)
        return by_beta, by_field["cheap_violation"], by_field

    over_all = jax.vmap(jax.vmap(gradient, (0, None, None)), (None, None, 0))
    return (
        jax.jit(over_all),
        workload.betas,
        PAPER_FIELDS,
        shared_out(np.arange(workload.instances)),
    )
