"""The CCV's gradient by every parameter, over a grid: `python -m benchmarks.swept_gradient`.

It is the workload "seeds". Plain JAX differentiates its own scan, on all cores or on one.
"""

import dataclasses
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import cocojax as cj
from benchmarks.contenders import library, plain_jax_experts
from benchmarks.contenders.sharding import shared_out
from benchmarks.processes import seconds_of
from benchmarks.workloads import EXPERTS, WORKLOADS

_TURNS = 5
_WORKLOAD, _ADVERSARY = WORKLOADS["seeds"], cj.adversaries.PaperExperts()
_FIELDS = {k: v for k, v in dataclasses.asdict(_ADVERSARY).items() if isinstance(v, float)}


def _plain_ccv(beta, fields, seed):
    expert, rounds = np.arange(EXPERTS), jnp.arange(1, _WORKLOAD.horizon + 1)[:, None]
    wave = fields["amplitude"] * jnp.sin(2 * jnp.pi * rounds / fields["period"])
    cost = jnp.where(expert == 12, fields["best_cost"], fields["other_cost"] + wave)
    cost = jnp.where(expert == 8, fields["cheap_cost"], cost)
    violation = jnp.where(expert == 8, fields["cheap_violation"], fields["other_violation"])
    violation = jnp.where(np.isin(expert, (3, 6, 12)), 0, violation)
    spread = jnp.minimum(fields["violation_noise"], jnp.minimum(violation, 1 - violation))
    noise = jax.random.uniform(jax.random.key(seed), (2, *cost.shape), minval=-1, maxval=1)
    tables = cost + fields["cost_noise"] * noise[0], violation + spread * noise[1]
    return plain_jax_experts.play(beta, *tables)[1]


def main() -> None:
    cj.configure()
    over_betas = jax.vmap(jax.grad(_plain_ccv, (0, 1)), (0, None, None))
    plain, seeds = jax.jit(jax.vmap(over_betas, (None, None, 0))), np.arange(_WORKLOAD.instances)
    grid, wanted = library.arguments(_WORKLOAD), {"ccv": ["beta", "budget", "c", *_FIELDS]}
    contenders = {
        "the sweep with gradients": lambda: cj.sweep(*grid, gradients=wanted, progress=False),
        "the sweep alone": lambda: cj.sweep(*grid, progress=False),
        "plain JAX": lambda: jax.device_get(plain(_WORKLOAD.betas, _FIELDS, seeds)),
        "sharded JAX": lambda: jax.device_get(plain(_WORKLOAD.betas, _FIELDS, shared_out(seeds))),
    }
    ours, _, (by_beta, by_field), _ = (run() for run in contenders.values())
    for name, theirs in ("beta", by_beta), ("cheap_violation", by_field["cheap_violation"]):
        own = ours[f"d_ccv_d_{name}"].squeeze().values.T
        error = np.sqrt((own.var(0) + theirs.var(0)) / len(seeds))  # Each draws its own noise.
        if not (abs(own.mean(0) - theirs.mean(0)) <= 5 * error).all():
            raise SystemExit("The gradients disagree, so their times mean nothing.")
    turns = [[seconds_of(run) for run in contenders.values()] for _ in range(_TURNS)]
    medians = [statistics.median(times) for times in zip(*turns, strict=True)]
    print("| | seconds | over the sweep with gradients |\n|---|--:|--:|")
    for name, seconds in zip(contenders, medians, strict=True):
        print(f"| {name} | {seconds:.3g} | {seconds / medians[0]:.3g} |")


if __name__ == "__main__":
    main()
