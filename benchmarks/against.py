"""This checkout against an earlier commit: `python -m benchmarks.against REVISION [WORKLOAD...]`.

It times the workloads in turns, then names the fixed runs whose results differ in any bit.
"""

import argparse
import contextlib
import functools
import importlib
import multiprocessing
import statistics
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.processes import ROOT, checked_out, seconds_of
from benchmarks.speed import take_turn
from benchmarks.workloads import WORKLOADS

_FURTHER = ("tempered-cover", "simulate-4096", "attack")


@contextlib.contextmanager
def in_processes(roots: list[str]) -> Iterator[list[ProcessPoolExecutor]]:
    """A new one for each root, which imports the cocojax that is there."""
    spawn = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(ProcessPoolExecutor(1, spawn, _use, (r,))) for r in roots]


def _use(root: str) -> None:
    sys.path.insert(0, root)
    if not Path(importlib.import_module("cocojax").__path__[0]).is_relative_to(root):
        raise ImportError(f"cocojax did not come from {root}.")


def _digests() -> dict[str, str]:
    return importlib.import_module("benchmarks.fixed_runs").digests()


@functools.cache
def _further(name: str) -> Callable[[], object]:
    cj, library = map(importlib.import_module, ("cocojax", "benchmarks.contenders.library"))
    cj.configure()
    if name == "simulate-4096":
        players = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts(experts=4096)
        return lambda: float(cj.simulate(*players).regret)
    if name == "attack":
        players = cj.policies.LyapunovHedge(0.9), cj.adversaries.PiecewiseExperts(16), 4000
        return lambda: cj.attack(*players, steps=50, restarts=32, progress=False)
    cover = WORKLOADS["cover"]
    players = cj.policies.TemperedCoverHedge(points=cover.width), library.square_adversary(cover)
    return lambda: cj.sweep(*players, comparator=False, progress=False)


def _seconds(name: str) -> float:
    return seconds_of(_further(name)) if name in _FURTHER else take_turn("cocojax", name)[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    names = [*WORKLOADS, *_FURTHER]
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(names))
    parser.add_argument("--only-times", action="store_true", help="leave the fixed runs out")
    parser.add_argument("--turns", type=int, default=15)
    arguments = parser.parse_args()
    with checked_out(arguments.revision) as earlier:
        roots = [earlier, str(ROOT)]
        print("| workload | then s | now s | now / then | first call then | now |")
        print("|---|--:|--:|--:|--:|--:|")
        for name in arguments.workloads or names:
            with in_processes(roots) as pools:
                first, *turns = (
                    [pool.submit(_seconds, name).result() for pool in pools]
                    for _ in range(1 + arguments.turns)
                )
            ratio = statistics.median(now / then for then, now in turns)
            cells = [*map(statistics.median, zip(*turns, strict=True)), ratio, *first]
            print(f"| {name} | {' | '.join(f'{cell:.3g}' for cell in cells)} |", flush=True)
        if arguments.only_times:
            return
        with in_processes(roots) as pools:
            then, now = (job.result() for job in [pool.submit(_digests) for pool in pools])
    if changed := [name for name in now if now[name] != then[name]]:
        raise SystemExit(f"These differ: {'; '.join(changed)}.")
    print(f"\nAll {len(now)} fixed runs are the same, bit for bit.")


if __name__ == "__main__":
    main()
