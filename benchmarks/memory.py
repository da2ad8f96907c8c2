"""Peak memory: `python -m benchmarks.memory`. Each case is a new process."""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import cocojax as cj


def _generated(adversary: str, horizon: int) -> None:
    player = getattr(cj.adversaries, adversary)()
    cj.sweep(cj.policies.LyapunovHedge(), player, horizon, 2, [0.6, 0.75, 0.9], progress=False)


def _cover(dimension: int, horizon: int, points: int | None = None) -> None:
    adversary = cj.adversaries.PlantedNonSmooth(cj.domains.Box(0, [1] * dimension))
    out = cj.simulate(cj.policies.CoverHedge(points=points), adversary, horizon)
    if not out.ccv <= out.ccv_bound:
        raise SystemExit("The run failed, so its memory means nothing.")


_CASES = {
    "PaperExperts, T = 10⁵": (_generated, "PaperExperts", 10**5),
    "PaperExperts, T = 10⁶": (_generated, "PaperExperts", 10**6),
    "PunishFavourite, T = 10⁵": (_generated, "PunishFavourite", 10**5),
    "PunishFavourite, T = 10⁶": (_generated, "PunishFavourite", 10**6),
    "cover, d = 1, T = 10⁴, δ = 1/T": (_cover, 1, 10**4),
    "cover, d = 2, T = 2000, δ = 1/T": (_cover, 2, 2000),
    "cover of 10⁸ points, T = 5": (_cover, 2, 5, 10**8),
}


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def _measure(case: str) -> tuple[float, float]:
    cj.configure()
    run, *arguments = _CASES[case]
    start = time.perf_counter()
    run(*arguments)
    return peak_megabytes(), time.perf_counter() - start


def main() -> None:
    print("| case | peak MB | seconds |\n|---|--:|--:|")
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        for case in _CASES:
            megabytes, seconds = pool.submit(_measure, case).result()
            print(f"| {case} | {megabytes:.0f} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
