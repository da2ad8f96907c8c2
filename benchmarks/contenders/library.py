"""The public `sweep`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

import cocojax as cj
from benchmarks.workloads import Scores, Workload

# The parameters of the paper's adversary, at their defaults.
PAPER_FIELDS = {
    name: value
    for name, value in dataclasses.asdict(cj.adversaries.PaperExperts()).items()
    if isinstance(value, float)
}
_SCORES = {"experts": ["regret", "ccv"], "gradient": ["d_ccv_d_beta", "d_ccv_d_cheap_violation"]}


def prepare(
    workload: Workload,
    configured: bool,
    convex_regret: bool,
    devices: Any = None,
    kernel: str = "auto",
) -> Callable[[], Scores]:
    if configured:
        cj.configure()
    given, chosen = arguments(workload), options(workload, convex_regret)
    chosen |= {} if kernel == "auto" else {"kernel": kernel}  # `against` runs older commits.
    names = _SCORES.get(workload.kind, ["cost", "ccv"])

    def run() -> Scores:
        cells = cj.sweep(*given, progress=False, devices=devices, **chosen)[names]
        cells = cells.transpose(..., "beta")
        return Scores(*(cells[name].values.reshape(workload.instances, -1) for name in cells))

    return run


def options(workload: Workload, convex_regret: bool) -> dict[str, Any]:
    """The further arguments of `sweep`. Regret on experts costs little, and is always found."""
    if workload.kind == "gradient":
        return {"gradients": {"ccv": ["beta", "budget", "c", *PAPER_FIELDS]}}
    return {"comparator": workload.kind == "experts" or convex_regret}


def arguments(workload: Workload) -> tuple[Any, ...]:
    """The first five of `sweep`."""
    seeds = workload.instances if workload.generated else 1
    return *_players(workload), workload.horizon, seeds, workload.betas


def _players(workload: Workload) -> tuple[Any, Any]:
    if workload.kind == "smooth":
        return cj.policies.SmoothOGD(), cj.adversaries.PlantedSmooth(workload.width)
    if workload.kind == "solver":
        return cj.policies.Recoo(), cj.adversaries.PlantedSmooth(workload.width, constraints=3)
    if workload.kind == "cover":
        return cj.policies.CoverHedge(points=workload.width), square_adversary(workload)
    if workload.generated:
        return cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
    return cj.policies.LyapunovHedge(), list(map(cj.adversaries.Table, *workload.tables()))


def square_adversary(workload: Workload) -> cj.adversaries.Replay:
    centers, a, b = workload.square_problem()
    functions: Any = cj.functions.SquaredDistance(centers, 0.5), cj.functions.Affine(a, b)
    if workload.custom:
        functions = (
            cj.functions.Custom(lambda x, center: 0.5 * jnp.sum((x - center) ** 2), centers),
            cj.functions.Custom(lambda x, row: row[0] @ x + row[1], (a, b)),
        )
    return cj.adversaries.Replay(cj.domains.Box([0, 0], [1, 1]), *functions, lipschitz=1.5)
