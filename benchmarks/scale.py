"""A million runs, saved as they finish: `python -m benchmarks.scale`."""

import statistics
import tempfile

import numpy as np

import cocojax as cj
from benchmarks.contenders import library
from benchmarks.processes import in_new_process, peak_megabytes, seconds_of
from benchmarks.workloads import WORKLOADS

_HORIZON, _SEEDS = 1000, WORKLOADS["seeds"]


def _measure(seeds: int) -> tuple[int, float, float, float]:
    """The runs, their seconds, the seeds workload's rounds a second, and the peak memory."""
    reference = library.prepare(_SEEDS, configured=True, convex_regret=False)
    rounds = reference().ccv.size * _SEEDS.horizon
    players = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
    with tempfile.TemporaryDirectory() as out:
        turns = [seconds_of(reference) for _ in range(5)]
        grid = (_HORIZON, seeds, _SEEDS.betas)
        seconds = seconds_of(lambda: cj.sweep(*players, *grid, out=out, progress=False))
        turns += [seconds_of(reference) for _ in range(5)]
        peak, ccv = peak_megabytes(), cj.load(out).ccv
    if not np.isfinite(ccv).all():
        raise SystemExit("A run is missing, so the time means nothing.")
    return ccv.size, seconds, rounds / statistics.median(turns), peak


def main() -> None:
    print("| runs | seconds | share of the seeds workload's rate | peak MB |\n|--:|--:|--:|--:|")
    for seeds in (1563, 15625):
        runs, seconds, rate, peak = in_new_process(_measure, seeds)
        share = runs * _HORIZON / seconds / rate
        print(f"| {runs:,} | {seconds:.1f} | {share:.0%} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
