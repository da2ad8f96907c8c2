"""The grid and the cover in C, compiled for this CPU."""

import ctypes
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.workloads import Scores, Workload

_FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-shared", "-fPIC"]


def _compiled() -> ctypes.CDLL | None:
    """None if there is no compiler that has OpenMP."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("kernels.c"), f"{folder}/kernels.so"
        try:
            subprocess.run(["cc", *_FLAGS, source, "-o", library, "-lm"], check=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        return ctypes.CDLL(library)


def prepare(workload: Workload) -> Callable[[], Scores] | None:
    if (kernels := _compiled()) is None:
        return None
    horizon, betas = workload.horizon, workload.betas
    if workload.kind == "cover":
        side, rounds = math.isqrt(workload.width), np.column_stack(workload.square_problem())
        constants = [ctypes.c_float(c) for c in (workload.rates().item(), workload.slack())]

        def cover() -> Scores:
            scores = np.zeros((2, 1, 1), np.float32)
            kernels.cover(side, horizon, np.float32(rounds).ctypes, *constants, scores.ctypes)
            return Scores(*scores)

        return cover
    inputs = *workload.tables(), workload.rates()

    def grid() -> Scores:
        scores = np.zeros((2, workload.instances, len(betas)), np.float32)
        kernels.grid(workload.instances, horizon, *(array.ctypes for array in (*inputs, *scores)))
        return Scores(*scores)

    return grid
