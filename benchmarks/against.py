"""This checkout against an earlier commit: `python -m benchmarks.against REVISION [WORKLOAD...]`.

It times the workloads in turns, then names the fixed runs whose results differ in any bit.
"""

import argparse
import contextlib
import importlib
import multiprocessing
import statistics
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.processes import ROOT, checked_out
from benchmarks.speed import take_turn
from benchmarks.workloads import WORKLOADS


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--turns", type=int, default=15)
    arguments = parser.parse_args()
    with checked_out(arguments.revision) as earlier:
        roots = [earlier, str(ROOT)]
        print("| workload | then s | now s | now / then | first call then | now |")
        print("|---|--:|--:|--:|--:|--:|")
        for name in arguments.workloads or WORKLOADS:
            with in_processes(roots) as pools:
                first, *turns = (
                    [pool.submit(take_turn, "configured", name).result()[0] for pool in pools]
                    for _ in range(1 + arguments.turns)
                )
            ratio = statistics.median(now / then for then, now in turns)
            cells = [*map(statistics.median, zip(*turns, strict=True)), ratio, *first]
            print(f"| {name} | {' | '.join(f'{cell:.3g}' for cell in cells)} |", flush=True)
        with in_processes(roots) as pools:
            then, now = (job.result() for job in [pool.submit(_digests) for pool in pools])
    if changed := [name for name in now if now[name] != then[name]]:
        raise SystemExit(f"These differ: {'; '.join(changed)}.")
    print(f"\nAll {len(now)} fixed runs are the same, bit for bit.")


if __name__ == "__main__":
    main()
