"""Time per update as a cover outgrows the cache: `python -m benchmarks.cover_scaling`."""

import statistics
import time

import cocojax as cj
from benchmarks.contenders import library
from benchmarks.workloads import WORKLOADS

_TURNS = 5


def main() -> None:
    cj.configure()
    workloads = [WORKLOADS["cover"]._replace(width=side**2) for side in (1000, 3162)]
    runs = [library.prepare(workload, False, False) for workload in workloads]
    seconds: list[list[float]] = [[], []]
    for _ in range(1 + _TURNS):  # The first turn compiles.
        for run, taken in zip(runs, seconds, strict=True):
            start = time.perf_counter()
            run()
            taken.append(time.perf_counter() - start)
    small, large = (
        1e9 * statistics.median(taken[1:]) / (workload.width * workload.horizon)
        for workload, taken in zip(workloads, seconds, strict=True)
    )
    print(f"ns an update: {small:.2f} at 10⁶ points, {large:.2f} at 10⁷; ratio {large / small:.2f}")


if __name__ == "__main__":
    main()
