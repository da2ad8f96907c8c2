"""Time the workloads: `python -m benchmarks.speed [WORKLOAD...]`.

Each contender lives in a process of its own. They take turns, so that a busy spell on the
machine falls on all of them, and the median turn counts. Results are checked against cocojax's.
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
    "unconfigured": "cocojax",
    "configured": "cocojax after configure()",
    "xla": "XLA after configure()",
    "with_comparator": "cocojax after configure(), with regret",
    "plain_jax": "plain JAX",
    "sharded_jax": "sharded JAX",
    "numba_loop": "Numba",
    "with_numpy": "NumPy",
    "with_c": "C",
}
_OURS = ("configured", "unconfigured", "xla", "with_comparator")
# A contender stops taking turns once it has used this much time.
_PATIENCE_SECONDS = 3


@cache
def _prepared(contender: str, workload: str) -> Any:
    chosen = WORKLOADS[workload]
    if contender in _OURS:
        library = importlib.import_module("benchmarks.contenders.library")
        kernel = "xla" if contender == "xla" else "auto"
        options = contender != "unconfigured", contender == "with_comparator"
        return library.prepare(chosen, *options, kernel=kernel)
    if contender == "sharded_jax":
        importlib.import_module("benchmarks.contenders.sharding").use_all_cores()
        contender = "plain_jax"
    return importlib.import_module(f"benchmarks.contenders.{contender}").prepare(chosen)


def _enters(contender: str, name: str) -> bool:
    kind = WORKLOADS[name].kind
    only_if = {
        "with_comparator": kind == "smooth",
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
    contenders = [contender for contender in contenders if _enters(contender, name)]
    times: dict[str, list[float]] = {contender: [] for contender in contenders}
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools = {c: stack.enter_context(ProcessPoolExecutor(1, spawn)) for c in contenders}
        pools = {c: pool for c, pool in pools.items() if pool.submit(_is_ready, c, name).result()}
        contenders = list(pools)
        first = {c: pool.submit(take_turn, c, name).result() for c, pool in pools.items()}
        for _ in range(turns):
            for contender, pool in pools.items():
                if sum(times[contender]) < _PATIENCE_SECONDS:
                    times[contender].append(pool.submit(take_turn, contender, name).result()[0])

    seconds = {contender: statistics.median(times[contender]) for contender in contenders}
    rates = {
        c: first[c][1].ccv.size * workload.horizon * workload.width / seconds[c] for c in contenders
    }
    baselines = [c for c in ("plain_jax", "sharded_jax", "with_numpy", "with_c") if c in contenders]
    header = ["10⁹ updates/s", *(f"× {CONTENDERS[c]}" for c in baselines), "seconds", "first call"]
    print(f"\n| {name} | {' | '.join(header)} | differs by |\n|---|{'--:|' * (len(header) + 1)}")
    for contender in contenders:
        first_seconds, scores = first[contender]
        difference = scores.difference(first[contenders[0]][1], workload)
        ratios = "".join(f" {rates[contender] / rates[c]:.4g} |" for c in baselines)
        print(
            f"| {CONTENDERS[contender]} | {rates[contender] / 1e9:.3g} |{ratios} "
            f"{seconds[contender]:.2f} | {first_seconds:.1f} | {difference:.0e} |",
            flush=True,
        )
        if not difference < 0.02:
            raise SystemExit(f"{CONTENDERS[contender]} disagrees, so its time means nothing.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--contenders", nargs="+", choices=CONTENDERS, default=list(CONTENDERS))
    parser.add_argument("--turns", type=int, default=9)
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"unknown workload {unknown.pop()}; choose from {', '.join(WORKLOADS)}")
    print(f"Python {platform.python_version()}, jax {importlib.metadata.version('jax')}")
    for name in arguments.workloads or WORKLOADS:
        measure(name, arguments.contenders, arguments.turns)


if __name__ == "__main__":
    main()
