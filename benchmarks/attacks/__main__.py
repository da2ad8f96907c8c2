import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.attacks import experiment, page
from cocojax.machine import available_cores

if __name__ == "__main__":
    cases = list(itertools.product((1, 2, 3), ("ccv", "regret"), experiment.HORIZONS))
    cases.sort(key=lambda case: -case[2])
    rows = []
    with ProcessPoolExecutor(available_cores(), multiprocessing.get_context("spawn")) as pool:
        for case, measured in zip(cases, pool.map(experiment.measure, cases), strict=True):
            print(*case, [f"{r['found']:.1f} vs {r['random']:.1f}" for r in measured], flush=True)
            rows += measured
    page.write(rows, Path(__file__).parents[2] / "docs")
