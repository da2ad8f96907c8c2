"""A gradient's time and memory: `python -m benchmarks.gradient [REVISION]`.

Each case has a new process, and so does the earlier commit if one is given. They take turns.
"""

import argparse
import contextlib
import functools
import importlib
import statistics
from collections.abc import Callable

import numpy as np

from benchmarks.against import in_processes
from benchmarks.processes import ROOT, checked_out, peak_megabytes, seconds_of

_HORIZON, _TURNS = 10**5, 3
_CASES = "`PiecewiseExperts`, N = 4096", "`PaperExperts`, N = 4096", "a `Table`, N = 20"


@functools.cache
def _programs(case: str) -> list[Callable[[], None]]:
    """The run and its gradient."""
    cj, jax = map(importlib.import_module, ("cocojax", "jax"))
    cj.configure()
    if "Table" in case:
        costs, violations = np.random.default_rng(0).random((2, _HORIZON, 20), np.float32)
        adversary = cj.adversaries.Table(costs, violations * (np.arange(20) > 0))
    else:
        adversary = getattr(cj.adversaries, case.split("`")[1])(experts=4096)
    players = jax.device_put((cj.policies.LyapunovHedge(0.9), adversary))

    def score(players):
        out = cj.simulate(*players, _HORIZON)
        return out.regret + out.ccv

    def run(program):
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(program(players))):
            raise SystemExit("The result is not finite, so its time means nothing.")

    programs = [jax.jit(f).lower(players).compile() for f in (score, jax.grad(score))]
    return [functools.partial(run, program) for program in programs]


def _turn(case: str) -> list[float]:
    return [*map(seconds_of, _programs(case)), peak_megabytes()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?")
    revision = parser.parse_args().revision
    with contextlib.ExitStack() as stack:
        roots = [str(ROOT), *([stack.enter_context(checked_out(revision))] if revision else [])]
        print(f"| case |{' run s | gradient s | peak MB |' * len(roots)}")
        print(f"|---|{'--:|' * 3 * len(roots)}")
        for case in _CASES:
            with in_processes(roots) as pools:
                turns = [
                    [x for pool in pools for x in pool.submit(_turn, case).result()]
                    for _ in range(_TURNS)
                ]
            cells = (f"{statistics.median(values):.3g}" for values in zip(*turns, strict=True))
            print(f"| {case} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
