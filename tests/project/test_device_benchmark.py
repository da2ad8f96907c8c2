"""The parts of `benchmarks.device` that only a GPU would otherwise execute."""

import ctypes
import subprocess
import time

import jax
import numpy as np
import pytest

from benchmarks.contenders import compiled_sweep, library, with_cuda
from benchmarks.device import experiment
from benchmarks.processes import results_until
from benchmarks.workloads import GPU_WORKLOADS, WORKLOADS
from tests import emulated_gpu

pytestmark = pytest.mark.slow

SMALL = {
    "tables": WORKLOADS["grid"]._replace(horizon=130, instances=2),
    "drawn, with a thread to a run": WORKLOADS["seeds"]._replace(horizon=130, instances=32),
    "a cover in registers": WORKLOADS["cover"]._replace(horizon=30, width=100**2),
    "a streamed cover": WORKLOADS["cover"]._replace(horizon=30, width=300**2),
}


@pytest.fixture(scope="module")
def cuda_on_the_cpu(tmp_path_factory):
    built, runtime = tmp_path_factory.mktemp("cuda") / "kernels.so", emulated_gpu.RUNTIME
    sources = ["-x", "c++", "-include", runtime.with_name("cuda.h"), with_cuda.SOURCE]
    command = ["c++", "-O1", "-std=c++17", "-shared", "-fPIC", *sources, "-x", "none"]
    threads = built.with_name("threads.o")
    subprocess.run(["cc", "-O2", "-fPIC", "-c", runtime, "-o", threads], check=True)
    subprocess.run([*command, threads, "-Wl,-Bsymbolic", "-o", built], check=True)
    return ctypes.CDLL(built)


@pytest.mark.parametrize("name", SMALL)
def test_the_hand_written_cuda_plays_as_the_library_does(name, cuda_on_the_cpu):
    workload = SMALL[name]
    run = with_cuda.prepare_with(cuda_on_the_cpu, workload, multiprocessors=3)
    run()  # It must not depend on what the first call leaves.
    expected = library.prepare(workload, False, False)()
    assert run().difference(expected, workload) < (1e-2 if workload.generated else 1e-4)


def test_the_kernel_alone_plays_every_tile(monkeypatch):
    waited, workload = [], GPU_WORKLOADS["gradient"]._replace(horizon=20, instances=3)
    run = compiled_sweep.prepare(workload, jax.devices()[0])
    monkeypatch.setattr(jax, "block_until_ready", waited.extend)
    run()
    assert sum(np.isfinite(batch["d_ccv_d_beta"]).sum() for batch in waited) == 3 * 64


def test_a_process_is_killed_at_the_deadline_and_a_crash_is_reported():
    with pytest.raises(TimeoutError):
        list(results_until(time.monotonic(), experiment.numpy_seconds))
    with pytest.raises(ChildProcessError, match="status 1"):
        list(results_until(None, range, "no number"))
    assert list(results_until(None, range, 3)) == [0, 1, 2]
