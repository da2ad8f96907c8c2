"""Large studies, saved as they finish: `python -m benchmarks.scale`. It needs 3 GB of disk."""

import statistics
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import cocojax as cj
from benchmarks.processes import in_new_process, peak_megabytes, seconds_of

_BETAS = np.linspace(0.5, 1, 64)
_PLAYERS = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
# The horizon, the seeds, the points of a curve of CCV, and whether it is lazy.
_STUDIES = [(1000, 15_625, 0, False), (200, 15_625, 200, True), (100, 156_250, 0, True)]


def _study(horizon: int, seeds: int, points: int, lazy: bool) -> str:
    record = cj.Record(curves=["ccv"]) if points else None
    with tempfile.TemporaryDirectory() as out:
        options: Any = {"out": out, "record": record, "lazy": lazy, "progress": False}
        used, done = [psutil.disk_usage(out).used], threading.Event()

        def watch() -> None:
            while not done.wait(0.05):
                used.append(psutil.disk_usage(out).used)

        threading.Thread(target=watch).start()
        try:
            playing = seconds_of(lambda: cj.sweep(*_PLAYERS, horizon, seeds, _BETAS, **options))
        finally:
            done.set()
        peak, kept = peak_megabytes(), sum(x.stat().st_size for x in Path(out).rglob("*"))
        ds = cj.load(out, lazy=lazy)

        def analyse() -> None:
            values = ds.ccv_curve if points else ds.ccv
            if not np.isfinite(values.mean("seed", skipna=False)).all():
                raise SystemExit("A run is missing, so the time means nothing.")
            values.quantile([0.05, 0.95], "seed", skipna=False).compute()
            cj.summary(ds)

        analysing = seconds_of(analyse)
    cells = f"{ds.ccv.size:,}", horizon, points or "", "yes" if lazy else "no", f"{playing:.0f}"
    disk = f"{kept / 1e9:.2f}", f"{(max(used) - used[0]) / 1e9:.2f}"
    row = *cells, f"{peak:.0f}", *disk, f"{analysing:.0f}", f"{peak_megabytes():.0f}"
    return f"| {' | '.join(map(str, row))} |"


def _samples(count: int) -> str:
    """Against a grid of 50 values of β by seeds, in turns, once all are compiled."""
    beta, c, cost = np.random.default_rng(0).random((3, count))
    sweeps: list[dict[str, Any]] = [
        {"seeds": count // 50, "beta": np.linspace(0, 1, 50)},
        {"samples": {"beta": beta, "c": 1 + 9 * c}},
        {"samples": {"beta": beta, "cheap_cost": 0.1 + cost / 10}},
    ]
    calls: list[Callable[[], object]] = [
        lambda each=each: cj.sweep(*_PLAYERS, 1000, **each, progress=False)  # type: ignore[misc]
        for each in sweeps
    ]
    turns = [list(map(seconds_of, calls)) for _ in range(4)][1:]
    grid, *others = map(statistics.median, zip(*turns, strict=True))
    return f"| {count:,} | {grid:.2f} | {' | '.join(f'{x / grid:.1f}×' for x in others)} |"


def main() -> None:
    print("| runs | the grid's seconds | β and c | β and a field of the adversary |")
    print("|--:" * 4 + "|")
    for count in (2000, 200_000):
        print(in_new_process(_samples, count), flush=True)
    print("\n| runs | T | curve | lazy | seconds | peak MB | GB kept | peak GB", end=" ")
    print("| analysis s | peak MB then |\n" + "|--:" * 10 + "|")
    for study in _STUDIES:
        print(in_new_process(_study, *study), flush=True)


if __name__ == "__main__":
    main()
