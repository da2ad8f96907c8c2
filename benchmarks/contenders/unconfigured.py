"""The public `sweep`, with JAX's default settings."""

from collections.abc import Callable

import cocojax as cj
from benchmarks.workloads import Scores, Workload


def prepare(workload: Workload) -> Callable[[], Scores]:
    adversaries: list[cj.Adversary]
    if workload.generated:
        adversaries, seeds = [cj.adversaries.PaperExperts()], workload.instances
    else:
        adversaries, seeds = list(map(cj.adversaries.Table, *workload.tables())), 1

    def run() -> Scores:
        policy = cj.policies.LyapunovHedge()
        ds = cj.sweep(policy, adversaries, workload.horizon, seeds, workload.betas, progress=False)
        cells = ds[["regret", "ccv"]].transpose(..., "beta")
        return Scores(*(cells[name].values.reshape(workload.instances, -1) for name in cells))

    return run
