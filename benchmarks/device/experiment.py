"""The measurements. Each has a process of its own, which `checked` starts by itself."""

import contextlib
import importlib.metadata
import platform
import re
import statistics
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import cocojax as cj
from benchmarks.contenders import library, plain_jax, with_numpy
from benchmarks.processes import in_new_process, peak_megabytes, seconds_of
from benchmarks.workloads import WORKLOADS, Scores, Workload
from cocojax.configuration import available_cores
from cocojax.sweeps.execution.devices import Placement

BATCH_HORIZON = 1000
PLAIN = "plain JAX"
# Of a run's cost and CCV together. Two devices round differently, and a run carries that on.
TOLERANCE = 1e-3
_PATIENCE_SECONDS = 1.0
_PACKAGES = "jax", "jaxlib", "jax-cuda12-plugin", "jax-cuda13-plugin", "warp-lang", "numpy"


def machine(device: str | None) -> dict:
    placement, info = Placement.of(device), Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = {"cocojax": cj.__version__}
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return {
        "platform": placement.devices[0].platform,
        "device": str(placement),
        "cpu": f"{available_cores()} cores of {model[1] if model else platform.processor()}",
        "versions": versions | {"python": platform.python_version()},
    }


def checked(chosen: Workload, contender: str, device: str) -> dict:
    """A row of the report. It has a `fault` in place of times that would mean nothing."""
    try:
        row, scores = in_new_process(_measured, chosen, contender, device)
    except Exception as error:  # The other rows are still worth having.
        return {"fault": f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"}
    # Plain JAX draws its own numbers, so it can be checked only against itself.
    reference = contender if contender == PLAIN else "ordinary"
    if device.startswith("cpu") and contender == reference:
        return row
    expected = np.array(in_new_process(_on_cpu, chosen, reference))
    difference = float(np.max(np.abs(scores - expected) / (1 + np.abs(expected).sum(0))))
    if not difference <= TOLERANCE:
        return {"fault": f"differs from the CPU by {difference:.1e}"}
    return row | {"difference": difference}


def batches(device: str, most_runs: int) -> list[dict]:
    """The seeds workload with 1, 4, 16, … runs, until one call takes a second."""
    rows, runs = [], 1
    while not rows or (runs <= most_runs and rows[-1]["seconds"] <= _PATIENCE_SECONDS):
        jax.clear_caches()  # Two sizes may share a program.
        rows.append(_timed(_prepared(_batch(runs), "ordinary", device))[0])
        runs *= 4
    return rows


def numpy_seconds() -> float:
    run = with_numpy.prepare(_batch(1024))
    return statistics.median(seconds_of(run) for _ in range(3)) / run().ccv.size


def break_even(report: dict) -> dict:
    """The least batch from which the device wins. None if it never does, or is the CPU itself."""
    ours, on_cpu = report["batches"][report["platform"]], report["batches"]["cpu"]

    def first_lasting(wins: list[bool]) -> int | None:
        return next((ours[i]["runs"] for i in range(len(wins)) if all(wins[i:])), None)

    numpy = report["numpy_seconds_a_run"]
    cold = [row["seconds"] + row["compile_seconds"] < numpy * row["runs"] for row in ours]
    warm = [a["seconds"] < b["seconds"] for a, b in zip(ours, on_cpu, strict=False)]
    return {"NumPy, with compiling": first_lasting(cold), "the CPU": first_lasting(warm)}


def _batch(runs: int) -> Workload:
    betas = np.linspace(0.5, 1, min(runs, 64))
    return WORKLOADS["seeds"]._replace(
        horizon=BATCH_HORIZON, instances=runs // len(betas), betas=betas
    )


def _measured(chosen: Workload, contender: str, device: str) -> tuple[dict, Scores]:
    row, scores = _timed(_prepared(chosen, contender, device))
    on_device = Placement.of(device).devices[0].memory_stats() or {}
    peak = on_device.get("peak_bytes_in_use")
    row["updates_a_second"] = row["runs"] * chosen.horizon * chosen.width / row["seconds"]
    row["peak_megabytes"] = peak / 1e6 if peak else peak_megabytes()
    return row, scores


def _on_cpu(chosen: Workload, contender: str) -> Scores:
    return _prepared(chosen, contender, "cpu")()


def _prepared(chosen: Workload, contender: str, device: str) -> Callable[[], Scores]:
    if contender == PLAIN:
        jax.config.update("jax_default_device", Placement.of(device).devices[0])
        return plain_jax.prepare(chosen)
    cj.configure()
    # Without Warp, the row of the fused kernel would have the ordinary one's time.
    warnings.filterwarnings("error", "The ordinary kernel plays", cj.RunWarning)
    # One CPU device stands for all the cores, as it does by default.
    return library.prepare(chosen, False, False, "cpu:0" if device == "cpu" else device, contender)


def _timed(run: Callable[[], Scores]) -> tuple[dict, Scores]:
    first = seconds_of(run)
    seconds = statistics.median(seconds_of(run) for _ in range(3))
    if not np.isfinite(scores := run()).all():
        raise ArithmeticError("A run failed, so its time means nothing.")
    row = {"runs": scores.ccv.size, "seconds": seconds, "compile_seconds": max(first - seconds, 0)}
    return row, scores
