"""Draw every figure that a result file has the data for."""

import argparse
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

import cocojax as cj
from cocojax.cli.options import add_format, add_selection, selected_results
from cocojax.cli.output import make_writable, save_figure
from cocojax.comparison.rows import datasets

_MOST_SLICES, _MOST_PANELS = 16, 24


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_selection(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="(default: beside the result file)")
    add_format(parser)
    parser.add_argument("--size", choices=["one-column", "two-column"], help="for a paper")


def execute(arguments: argparse.Namespace) -> None:
    (results,) = datasets(selected_results(arguments))
    beside = arguments.result if arguments.result.is_dir() else arguments.result.parent
    folder = arguments.out or beside
    shown = ("policy", "beta", "seed", "horizon")
    others = [str(dim) for dim, size in results.cost.sizes.items() if dim not in shown and size > 1]
    places = list(itertools.product(*(range(results.sizes[dim]) for dim in others)))
    if len(places) > _MOST_SLICES:
        raise cj.InputError(
            f"That would be {len(places)} sets of figures, over {', '.join(others)}. Narrow it, as "
            f"in --select {others[-1]}={results[others[-1]].values[0]}."
        )
    make_writable(folder)
    taken: set[str] = set()
    for number, place in enumerate(places):
        part = results.isel({dim: [index] for dim, index in zip(others, place, strict=True)})
        label = "".join(f"_{dim}={part[dim].item()}" for dim in others).replace("adversary=", "")
        label = re.sub(r"[^\w=.-]", "-", label)[:120]  # A name must not become a path.
        label += f"_{number}" * (label.lower() in taken)
        taken.add(label.lower())
        for name, figure in _figures(part, arguments.size):
            print(save_figure(figure, folder / f"{name}{label}.{arguments.format}"))


def _figures(
    results: xr.Dataset, size: Literal["one-column", "two-column"] | None
) -> Iterator[tuple[str, Any]]:
    from cocojax import plots  # Slow to import.

    betas, policies = results.sizes["beta"], results.sizes["policy"]
    if results.sizes.get("horizon", 1) > 1:
        if betas * policies <= _MOST_PANELS:
            yield "rates", plots.rates(results, size=size)
        results = results.isel(horizon=[-1])
    yield "scores", plots.scores(results, size=size)
    slopes = [str(name) for name, values in results.items() if values.dims == results.cost.dims]
    slopes = [name for name in slopes if name.startswith("d_")]
    if 0 < len(slopes) <= _MOST_PANELS:
        yield "gradients", plots.scores(results, variables=slopes, size=size)
    if results.regret.notnull().all("seed").any():
        yield "frontier", plots.frontier(results, size=size)
    if "ccv_curve" not in results:
        return
    results = results.dropna("round", how="all", subset=["ccv_curve"])
    results = results.isel(beta=slice(None, None, -(-betas // 8)))
    if betas == 1 and "expert" in results.get("mean_action", results.cost).dims:
        yield "comparison", plots.comparison(results, size=size)
    else:
        yield "curves", plots.beta_sweep(results, size=size)
    sums = results.get("signed_violations_curve")
    # With one constraint that is never slack, it would only repeat the CCV.
    if sums is None or sums.sizes["constraint"] > _MOST_PANELS:
        return
    if not np.allclose(sums.max("constraint"), results.ccv_curve, 1e-4, equal_nan=True):
        yield "violations", plots.violations(results, size=size)
