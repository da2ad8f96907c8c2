"""Peak memory as the horizon grows: `python -m benchmarks.memory`. Each case is a new process."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor


def _peak_megabytes(adversary: str, horizon: int) -> float:
    import cocojax as cj

    cj.configure()
    player = getattr(cj.adversaries, adversary)()
    cj.sweep(cj.policies.LyapunovHedge(), player, horizon, 2, [0.6, 0.75, 0.9], progress=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    print("| adversary | MB at T = 10⁵ | MB at T = 10⁶ | growth |\n|---|--:|--:|--:|")
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        for adversary in ("PaperExperts", "PunishFavourite"):
            short, long = (
                pool.submit(_peak_megabytes, adversary, T).result() for T in (10**5, 10**6)
            )
            print(f"| {adversary} | {short:.0f} | {long:.0f} | {long / short - 1:+.1%} |")


if __name__ == "__main__":
    main()
