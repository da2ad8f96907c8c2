"""The measurements. Each function is to have a process of its own."""

import contextlib
import importlib.metadata
import platform
import re
import shutil
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cocojax as cj
from benchmarks.contenders import compiled_sweep, library, plain_jax, with_cuda, with_numpy
from benchmarks.processes import seconds_of
from benchmarks.workloads import WORKLOADS, Scores, Workload
from cocojax.runtime.configuration import available_cores
from cocojax.sweeps.execution.devices import Placement

BATCH_HORIZON = 1000
FUSED, ALONE, XLA, PLAIN, CUDA = (
    "fused",
    "fused, kernel alone",
    "xla",
    "plain JAX",
    "CUDA",
)
# The most by which a contender may differ from the fused kernel: on the same draws, and in the mean
# where it makes its own. A gradient's mean is noisier.
TOLERANCE, OWN_DRAWS_TOLERANCE, GRADIENT_TOLERANCE = 2e-3, 2e-2, 0.1
_PATIENCE_SECONDS, _CALLS = 1.0, 3
_PACKAGES = "jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "llvmlite", "numpy"


def machine(device: str | None) -> dict:
    first, info = Placement.of(device).devices[0], Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = {"cocojax": cj.__version__}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return {
        "platform": first.platform,
        "device": first.device_kind,
        "cpu": f"{available_cores()} cores of {model[1] if model else platform.processor()}",
        "versions": versions | {"python": platform.python_version()},
    }


def rows(workload: Workload, device_name: str) -> Iterator[dict]:
    """One for each contender. It has a `fault` in place of times that would mean nothing."""
    device, reference = _chosen(device_name), None
    for contender, prepare in _contenders(workload, device).items():
        row: dict[str, Any] = {"contender": contender}
        try:
            times, scores = _timed(prepare(), workload.updates)
            reference = scores if contender == FUSED else reference
            if scores and reference and contender != FUSED:
                times["difference"] = _difference(contender, scores, reference, workload)
            row |= times
        except Exception as error:  # The other rows are still worth having.
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
            is_too_large = "RESOURCE_EXHAUSTED" in reason or "too large for the" in str(error)
            row |= {"skipped": "too large for the device"} if is_too_large else {"fault": reason}
        yield row


def batches(device_name: str, most_runs: int) -> Iterator[dict]:
    """The seeds workload with 1, 16, 256, … runs, until one call takes a second."""
    device, runs = _chosen(device_name), 1
    while runs <= most_runs:
        jax.clear_caches()  # Two sizes may share a program.
        row, _ = _timed(_sweep(_batch(runs), device, FUSED), _batch(runs).updates)
        yield row | {"runs": runs}
        runs = runs * 16 if row["seconds"] <= _PATIENCE_SECONDS else most_runs + 1


def numpy_seconds() -> Iterator[float]:
    run = with_numpy.prepare(_batch(1024))
    yield statistics.median(seconds_of(run) for _ in range(_CALLS)) / run().ccv.size


def break_even(report: dict) -> dict:
    """The least batch from which the device wins. None if it never does, or is the CPU itself."""
    ours, on_cpu = report["batches"][report["platform"]], report["batches"]["cpu"]

    def first_lasting(wins: list[bool]) -> int | None:
        return next((ours[i]["runs"] for i in range(len(wins)) if all(wins[i:])), None)

    numpy = report["numpy_seconds_a_run"] or 0
    cold = [row["seconds"] + row["compile_seconds"] < numpy * row["runs"] for row in ours]
    warm = [a["seconds"] < b["seconds"] for a, b in zip(ours, on_cpu, strict=False)]
    return {"NumPy, with compiling": first_lasting(cold), "the CPU": first_lasting(warm)}


def _chosen(name: str) -> Any:
    """The first device of that name. One of the CPU's stands for all its cores."""
    cj.configure()
    # Or the row of the fused kernel could have XLA's time.
    warnings.filterwarnings("error", "XLA plays in place", cj.RunWarning)
    jax.config.update("jax_default_device", device := Placement.of(name).devices[0])
    return device


def _contenders(workload: Workload, device: Any) -> dict[str, Callable[[], Callable[[], Any]]]:
    """The quickest come first, in case the time runs out."""
    on_gpu = device.platform == "gpu"
    has_cuda = on_gpu and with_cuda.takes(workload) and shutil.which("nvcc")
    entrants = {
        FUSED: lambda: _sweep(workload, device, FUSED),
        ALONE: on_gpu and (lambda: compiled_sweep.prepare(workload, device)),
        CUDA: has_cuda and (lambda: with_cuda.prepare(workload, device)),
        PLAIN: workload.kind in plain_jax.KINDS and (lambda: plain_jax.prepare(workload)),
        XLA: lambda: _sweep(workload, device, XLA),
    }
    return {name: prepare for name, prepare in entrants.items() if prepare}


def _sweep(workload: Workload, device: Any, kernel: str) -> Callable[[], Scores]:
    """With regret, except where each of many seeds would need a search of its own."""
    return library.prepare(workload, False, workload.kind == "cover", device, kernel)


def _batch(runs: int) -> Workload:
    betas = np.linspace(0.5, 1, min(runs, 64))
    return WORKLOADS["seeds"]._replace(
        horizon=BATCH_HORIZON, instances=runs // len(betas), betas=betas
    )


def _timed(run: Callable[[], Any], updates: int) -> tuple[dict, Scores | None]:
    start, scores = time.perf_counter(), run()
    first, times = time.perf_counter() - start, []
    if scores and not np.isfinite(scores := Scores(*map(np.array, scores))).all():
        raise ArithmeticError("A run failed.")
    while len(times) < _CALLS and sum(times) < _PATIENCE_SECONDS:
        times.append(seconds_of(run))
    seconds = statistics.median(times)
    row = {"seconds": seconds, "compile_seconds": max(first - seconds, 0)}
    return row | {"updates_a_second": updates / seconds}, scores


def _difference(contender: str, scores: Scores, reference: Scores, workload: Workload) -> float:
    has_own_draws = workload.generated and contender != XLA
    difference = scores.difference(reference, workload._replace(generated=has_own_draws))
    allowed = OWN_DRAWS_TOLERANCE if has_own_draws else TOLERANCE
    if not difference <= (GRADIENT_TOLERANCE if workload.kind == "gradient" else allowed):
        raise ArithmeticError(f"It differs from the fused kernel by {difference:.1e}.")
    return difference
