"""Sweeps with regret, against an earlier commit: `python -m benchmarks.regret REVISION [CASE...]`.

Each is `sweep(TemperedOGD(), adversary, seeds=32)` with default arguments. The two commits take
turns in a process each, and their best costs are checked against each other.
"""

import argparse
import importlib
import statistics
import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks.against import in_processes
from benchmarks.processes import ROOT, checked_out


class Case(NamedTuple):
    adversary: str
    arguments: tuple[int, ...] = ()
    horizon: int | None = None
    seeds: int = 32
    comparator: bool | str = True


CASES = {
    "kinks-10": Case("PlantedNonSmooth", (10,), 5000),
    "kinks-25": Case("PlantedNonSmooth", (25,), 2000),
    "smooth-10": Case("PlantedSmooth", (10,), 5000),
    "smooth-50": Case("PlantedSmooth", (50,), 2000, seeds=8),
    "adaptive": Case("CutOff", (10,), 2000),
    "dynamic": Case("PlantedNonSmooth", (10,), 500, seeds=4, comparator="dynamic"),
    "ads": Case("AdPlacement"),
    "fairness": Case("FairClassification"),
    "jobs": Case("JobScheduling"),
    "lower-bound": Case("SinhaVazeLowerBound"),
    "matrices": Case("MatrixCompletion", seeds=4),
    "paths": Case("ShortestPath"),
    "regression": Case("OnlineRegression"),
    "yu-neely": Case("YuNeelyLinear"),
}


def _sweep(case: Case) -> tuple[float, Any]:
    """The seconds that it takes, and each run's best cost."""
    cj = importlib.import_module("cocojax")
    players = cj.policies.TemperedOGD(), getattr(cj.adversaries, case.adversary)(*case.arguments)
    options = {"seeds": case.seeds, "comparator": case.comparator, "progress": False}
    start = time.perf_counter()
    results = cj.sweep(*players, horizon=case.horizon, **options)
    return time.perf_counter() - start, results.best_cost.values


def _row(name: str, roots: list[str], turns: int) -> str:
    case = CASES[name]
    with in_processes(roots) as pools:
        (first_then, then), (first_now, now) = (p.submit(_sweep, case).result() for p in pools)
        np.testing.assert_allclose(now, then, rtol=1e-4, atol=1e-6)
        jobs = [*((pool, case) for pool in pools), (pools[1], case._replace(comparator=False))]
        pools[1].submit(_sweep, jobs[-1][1]).result()  # Compiles.
        times = [[p.submit(_sweep, c).result()[0] for p, c in jobs] for _ in range(turns)]
    before, after, without = (1000 * statistics.median(x) for x in zip(*times, strict=True))
    shown = f"{case.adversary}({', '.join(map(str, case.arguments))})"
    cells = [f"{after:.0f}", f"{without:.0f}", f"{before / after:.1f}"]
    cells += [f"{first_now:.1f}", f"{first_then / first_now:.1f}"]
    return f"| {name} | `{shown}` | {case.seeds} | {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    print(
        "| case | adversary | seeds | ms | without regret | times as fast | first call, s "
        "| times as fast |\n|---|---|--:|--:|--:|--:|--:|--:|"
    )
    with checked_out(arguments.revision) as earlier:
        for name in arguments.cases or CASES:
            print(_row(name, [earlier, str(ROOT)], arguments.turns), flush=True)


if __name__ == "__main__":
    main()
