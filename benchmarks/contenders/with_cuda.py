"""Algorithms 1 and 2 in CUDA. JAX holds their memory on the device."""

import ctypes
import functools
import math
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workloads import Scores, Workload, paper_distribution

SOURCE = Path(__file__).with_name("kernels.cu")
_FLAGS = ["-O3", "-std=c++17", "--use_fast_math", "-shared", "-Xcompiler=-fPIC"]
_BETAS, _SUMS = 64, 6


def takes(workload: Workload) -> bool:
    if workload.kind == "experts":
        return len(workload.betas) == _BETAS
    return workload.kind == "cover" and not workload.custom


@functools.cache
def compiled(capability: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        architecture, library = f"-arch=sm_{capability.replace('.', '')}", f"{folder}/kernels.so"
        subprocess.run(["nvcc", *_FLAGS, architecture, SOURCE, "-o", library], check=True)
        return ctypes.CDLL(library)


def prepare(workload: Workload, device: Any) -> Callable[[], Scores]:
    kernels = compiled(device.compute_capability)
    kernels.use_device(device.local_hardware_id)
    return prepare_with(kernels, workload, device.core_count)


def prepare_with(
    kernels: ctypes.CDLL, workload: Workload, multiprocessors: int
) -> Callable[[], Scores]:
    """The scores stay on the default device."""
    horizon, instances, rates = workload.horizon, workload.instances, workload.rates()
    if workload.kind == "cover":
        side, kernel = math.isqrt(workload.width), kernels.cover
        numbers = side, horizon, *map(ctypes.c_float, (rates.item(), workload.slack()))
        rounds = np.column_stack(workload.square_problem())
        arrays = [rounds, jnp.zeros(side**2), jnp.zeros(2 * _SUMS * 2 * multiprocessors)]
    elif workload.generated:
        kernel, numbers, arrays = (
            kernels.experts,
            (instances, horizon),
            [*paper_distribution(horizon), rates],
        )
    else:
        kernel, numbers = kernels.experts, (instances, horizon)
        arrays = [np.stack(workload.tables(), axis=2), None, rates]
    arrays = [*arrays, np.zeros((2, instances, len(rates)))]
    arrays = jax.block_until_ready(jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), arrays))

    def run() -> Scores:
        pointers = (
            None if x is None else ctypes.c_void_p(x.unsafe_buffer_pointer()) for x in arrays
        )
        if error := kernel(multiprocessors, *numbers, *pointers):
            raise RuntimeError(f"The hand-written kernel failed with CUDA's error {error}.")
        return Scores(*arrays[-1])

    return run
