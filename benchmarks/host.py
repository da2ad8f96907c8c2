"""Calls in which Python takes much of the time: `python -m benchmarks.host REVISION`.

This checkout and that commit take turns. The figures are medians of CPU time, over all threads.
"""

import argparse
import functools
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from benchmarks.against import in_processes
from benchmarks.processes import ROOT, checked_out
from benchmarks.workloads import WORKLOADS

_SHORT = "a sweep of 64 tables of 50 rounds, at 64 values of β"
_PLAIN, _RECORDING = "a sweep of 512 runs of 5000 rounds", "the same, recording every round"
_COMPARE = """
import dataclasses, jax, jax.numpy as jnp, cocojax as cj

@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mine:
    def init(self, problem):
        return jnp.asarray(problem.domain.center, float), problem.domain

    def act(self, state):
        return state[0]

    def update(self, state, f, g):
        x, domain = state
        slope = jax.grad(lambda x: f(x) + cj.violation(g, x))(x)
        return domain.project(x - {step} * slope), domain

print(cj.compare(Mine(), cj.adversaries.YuNeelyLinear(), out="results"))
"""


@functools.cache
def _sweeps() -> dict[str, Callable[[], object]]:
    import cocojax as cj

    grid = WORKLOADS["grid"]._replace(horizon=50)
    tables = list(map(cj.adversaries.Table, *grid.tables()))
    sweep = functools.partial(cj.sweep, cj.policies.LyapunovHedge(), progress=False)
    plain = functools.partial(sweep, cj.adversaries.PaperExperts(), 5000, 64, grid.betas[::8])
    return {
        _SHORT: lambda: sweep(tables, beta=grid.betas),
        _PLAIN: plain,
        _RECORDING: lambda: plain(record=cj.Record(rounds="all")),
    }


def _sweep_seconds(name: str) -> float:
    sweep, start = _sweeps()[name], time.process_time()
    sweep()
    return time.process_time() - start


def _compare_seconds(root: str, folder: Path, step: float) -> float:
    """A whole process, which runs a script with that step size in its policy's source."""
    folder.mkdir(exist_ok=True)
    (folder / "mine.py").write_text(_COMPARE.format(step=step))
    # Keep the bytecode, as an installed package has it.
    settings = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder.parent / "pyc")}
    environment = os.environ | settings | {"PYTHONPATH": root}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "mine.py"]
    subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def _print_row(name: str, turns: Sequence[Sequence[float]]) -> np.ndarray:
    """Each turn has the earlier commit's seconds, and then ours. Returns their medians."""
    then, now = medians = np.median(turns, axis=0)
    ratio = statistics.median(then / now for then, now in turns)
    print(f"| {name} | {then:.3g} | {now:.3g} | {ratio:.1f} |", flush=True)
    return medians


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--turns", type=int, default=9, help="of each sweep")
    parser.add_argument("--edits", type=int, default=3, help="of the policy that is compared")
    arguments = parser.parse_args()
    with checked_out(arguments.revision) as earlier, tempfile.TemporaryDirectory() as scratch:
        roots, medians = [earlier, str(ROOT)], {}
        print("| CPU seconds | then | now | then / now |\n|---|--:|--:|--:|")
        with in_processes(roots) as pools:
            for name in (_SHORT, _PLAIN, _RECORDING):
                _, *turns = (
                    [pool.submit(_sweep_seconds, name).result() for pool in pools]
                    for _ in range(1 + arguments.turns)
                )
                medians[name] = _print_row(name, turns)
        then, now = medians[_RECORDING] / medians[_PLAIN]
        print(f"| recording, as a multiple of the plain sweep | {then:.1f} | {now:.1f} | |")

        def compared(step: float) -> list[float]:
            return [_compare_seconds(r, Path(scratch, str(n)), step) for n, r in enumerate(roots)]

        _, *edits = (compared(0.01 * step) for step in range(1, 2 + arguments.edits))
        _print_row("`compare(out=)` in a new process, after an edit of one's policy", edits)
        _print_row("the same with no edit", [compared(0.01 * (1 + arguments.edits))])


if __name__ == "__main__":
    main()
