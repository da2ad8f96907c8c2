"""Whole commands, from starting Python to its end: `python -m benchmarks.first_call [REVISION]`.

Each is run with an empty cache, then again, and then from that earlier commit if one is given.
"""

import argparse
import contextlib
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.processes import ROOT, checked_out, seconds_of

_COMPARE = """
import os, cocojax as cj
cj.configure(**{"cache": os.environ["COCOJAX_CACHE"]} if cj.configure.__kwdefaults__ else {})
cj.compare(None, cj.adversaries.YuNeelyLinear(), seeds=16, beta=[0.5, 0.75, 1])
"""
_SWEEP = """
import cocojax as cj
cj.sweep(cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts(), seeds=64, beta=[0.6, 0.9])
"""
_COMMANDS = {
    "`import jax`": ["-c", "import jax"],
    "`import cocojax`": ["-c", "import cocojax"],
    "`sweep`": ["-c", _SWEEP],
    "`cocojax paper`": ["-m", "cocojax", "paper"],
    "`compare`": ["-c", _COMPARE],
}


def _turn(arguments: list[str], roots: list[str]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        command, environment = [sys.executable, *arguments], os.environ | {"COCOJAX_CACHE": folder}
        run = partial(subprocess.run, command, cwd=folder, capture_output=True, check=True)
        return [seconds_of(partial(run, env=environment | {"PYTHONPATH": r})) for r in roots]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?")
    parser.add_argument("--turns", type=int, default=1)
    arguments = parser.parse_args()
    with contextlib.ExitStack() as stack:
        roots = [str(ROOT)] * 2
        if arguments.revision:
            roots.append(stack.enter_context(checked_out(arguments.revision)))
        _turn(["-c", "import cocojax.cli.main, cocojax.plots"], roots)  # Writes the bytecode.
        print(f"| seconds | first | repeated |{' then |' * len(roots[2:])}")
        print(f"|---|{'--:|' * len(roots)}")
        for name, command in _COMMANDS.items():
            turns = [_turn(command, roots) for _ in range(arguments.turns)]
            cells = (f"{statistics.median(times):.1f}" for times in zip(*turns, strict=True))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
