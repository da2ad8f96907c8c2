"""Time the workloads: `python -m benchmarks.speed [WORKLOAD...]`.

Each contender lives in a process of its own. They take turns, so that a busy spell on the
machine falls on all of them, and the median turn counts. Results are checked against cocojax's.
A contender's cell is how many times as long as cocojax it takes.
"""

import argparse
import importlib
import importlib.metadata
import multiprocessing
import platform
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from typing import Any

from benchmarks.workloads import WORKLOADS, Scores

CONTENDERS = {
    "cocojax": "cocojax",
    "xla": 'its `kernel="xla"`',
    "plain_jax": "plain JAX",
    "with_cvxpy": "that with cvxpy",
    "sharded_jax": "sharded JAX",
    "with_numpy": "NumPy",
    "numba_loop": "Numba",
    "with_c": "C",
}
# A contender stops taking turns once it has used this much time.
_PATIENCE_SECONDS = 2


@cache
def _prepared(contender: str, workload: str) -> Any:
    chosen = WORKLOADS[workload]
    if contender in ("cocojax", "xla"):
        library = importlib.import_module("benchmarks.contenders.library")
        kernel = "xla" if contender == "xla" else "auto"
        return library.prepare(chosen, configured=False, convex_regret=True, kernel=kernel)
    if contender == "sharded_jax":
        importlib.import_module("benchmarks.contenders.sharding").use_all_cores()
        contender = "plain_jax"
    return importlib.import_module(f"benchmarks.contenders.{contender}").prepare(chosen)


def _enters(contender: str, name: str) -> bool:
    kind = WORKLOADS[name].kind
    only_if = {
        "with_cvxpy": kind == "smooth",
        "sharded_jax": name != "long",
        "numba_loop": kind == "experts",
        "with_c": name in ("grid", "cover"),
    }
    return only_if.get(contender, True)


def _is_ready(contender: str, workload: str) -> bool:
    return _prepared(contender, workload) is not None


def take_turn(contender: str, workload: str) -> tuple[float, Scores]:
    run = _prepared(contender, workload)
    start = time.perf_counter()
    scores = run()
    return time.perf_counter() - start, scores


def measure(name: str, contenders: list[str], turns: int) -> None:
    workload = WORKLOADS[name]
    contenders = [c for c in dict.fromkeys(["cocojax", *contenders]) if _enters(c, name)]
    times: dict[str, list[float]] = {contender: [] for contender in contenders}
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools = {c: stack.enter_context(ProcessPoolExecutor(1, spawn)) for c in contenders}
        pools = {c: pool for c, pool in pools.items() if pool.submit(_is_ready, c, name).result()}
        contenders = list(pools)
        scores = {c: pool.submit(take_turn, c, name).result()[1] for c, pool in pools.items()}
        for _ in range(turns):
            for contender, pool in pools.items():
                if sum(times[contender]) < _PATIENCE_SECONDS:
                    times[contender].append(pool.submit(take_turn, contender, name).result()[0])

    seconds = {c: statistics.median(times[c]) for c in contenders}
    updates = {c: scores[c].ccv.size * workload.horizon * workload.width for c in contenders}
    rates = {c: updates[c] / seconds[c] for c in contenders}
    differences = {c: scores[c].difference(scores["cocojax"], workload) for c in contenders}
    if wrong := [CONTENDERS[c] for c in contenders if not differences[c] < 0.02]:
        raise SystemExit(f"{wrong[0]} disagrees, so its time means nothing.")
    cells = [f"{seconds['cocojax']:.3f}", f"{rates['cocojax'] / 1e9:.2g}"]
    cells += [f"{rates['cocojax'] / rates[c]:.3g}" if c in rates else "" for c in CONTENDERS][1:]
    print(f"| {name} | {' | '.join(cells)} | {max(differences.values()):.0e} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--turns", type=int, default=7)
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"unknown workload {unknown.pop()}; choose from {', '.join(WORKLOADS)}")
    print(f"Python {platform.python_version()}, jax {importlib.metadata.version('jax')}\n")
    others = " | ".join(list(CONTENDERS.values())[1:])
    print(f"| workload | seconds | 10⁹ updates/s | {others} | differ by |")
    print(f"|---|{'--:|' * (len(CONTENDERS) + 2)}")
    for name in arguments.workloads or WORKLOADS:
        measure(name, arguments.contenders, arguments.turns)


if __name__ == "__main__":
    main()
