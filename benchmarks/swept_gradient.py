"""The CCV's gradient in every parameter, over a grid: `python -m benchmarks.swept_gradient`.

It is the workload "seeds". Plain JAX differentiates its own scan.
"""

import statistics

import numpy as np

from benchmarks.contenders import library, plain_jax
from benchmarks.processes import seconds_of
from benchmarks.workloads import GPU_WORKLOADS, WORKLOADS

_TURNS = 3


def main() -> None:
    gradient = GPU_WORKLOADS["gradient"]
    contenders = {
        "the sweep with gradients": library.prepare(gradient, False, False),
        "the sweep alone": library.prepare(WORKLOADS["seeds"], False, False),
        "plain JAX": plain_jax.prepare(gradient),
    }
    ours, _, plain = (run() for run in contenders.values())
    for own, theirs in zip(ours, plain, strict=True):
        error = np.sqrt((own.var(0) + theirs.var(0)) / len(own))  # Each draws its own noise.
        if not (abs(own.mean(0) - theirs.mean(0)) <= 5 * error).all():
            raise SystemExit("The gradients disagree, so their times mean nothing.")
    turns = [[seconds_of(run) for run in contenders.values()] for _ in range(_TURNS)]
    medians = [statistics.median(times) for times in zip(*turns, strict=True)]
    print("| | seconds | over the sweep with gradients |\n|---|--:|--:|")
    for name, seconds in zip(contenders, medians, strict=True):
        print(f"| {name} | {seconds:.3g} | {seconds / medians[0]:.3g} |")


if __name__ == "__main__":
    main()
