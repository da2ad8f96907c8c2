"""From a sweep's Dataset to the rows of a report."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cocojax.engine.outcome import Status
from cocojax.errors import InputError
from cocojax.sweeps.claims import CLAIMS

METRICS = {
    "regret": "regret",
    "ccv": "CCV",
    "signed_violation": "signed sum",
    "squared_violation": "squared sum",
}

Results = xr.Dataset | Iterable[xr.Dataset] | Mapping[Any, xr.Dataset]


def datasets(results: Results) -> list[xr.Dataset]:
    """One Dataset or several, each with the four main dimensions, whatever was selected."""
    listed: list[Any] = [results]
    if isinstance(results, Iterable) and not isinstance(results, xr.Dataset):
        listed = list(results.values() if isinstance(results, Mapping) else results)
    main, needed = ("policy", "adversary", "beta", "seed"), (*METRICS, "cost", "status", *CLAIMS)
    if not listed or not all(
        isinstance(ds, xr.Dataset) and all(name in ds.variables for name in (*main, *needed))
        for ds in listed
    ):
        raise InputError("Pass the whole Dataset of a sweep, before any mean over seeds.")
    return [ds.expand_dims([dim for dim in main if dim not in ds.dims]) for ds in listed]


def rows(results: xr.Dataset, columns: Mapping[str, xr.DataArray]) -> pd.DataFrame:
    """The labels, `columns`, the claims and the failures. A policy without β has one row."""
    dims = next(iter(columns.values())).dims
    labels = ["adversary", "policy", "beta"]
    labels += [str(dim) for dim in dims if dim not in labels]
    runs = [dim for dim in results.status.dims if dim not in dims]
    failures = xr.apply_ufunc(
        _failures, results.status, input_core_dims=[runs], vectorize=True, output_dtypes=[object]
    )
    claims = {name: results[name] for name in CLAIMS}
    if "horizon" in runs:  # A claim holds over the horizons if it holds at the last.
        claims = {
            name: claim.isel(horizon=-1, missing_dims="ignore") for name, claim in claims.items()
        }
    variables = {**columns, **claims, "failures": failures}
    table = xr.Dataset(
        {name: values.variable for name, values in variables.items()},
        {dim: results[dim].values for dim in labels},
    )
    frame = table.to_dataframe(labels).reset_index()
    frame["beta"] = frame.pop("policy_beta")
    return frame.drop_duplicates(labels, ignore_index=True)


def label_cells(frame: pd.DataFrame, before: str) -> dict[str, Sequence[str]]:
    """The columns of `frame` that come before the first result, as text."""
    labels = frame.columns[: list(frame.columns).index(before)]
    return {
        "β" if name == "beta" else name: [
            ("" if np.isnan(value) else f"{value:g}") if isinstance(value, float) else str(value)
            for value in frame[name]
        ]
        for name in labels
    }


def remarks(frame: pd.DataFrame) -> list[str]:
    """For each row, what its guarantee needs but is not known to have, and which runs failed."""
    return [
        "; ".join(filter(None, (unmet and f"assumes {unmet}", failures)))
        for unmet, failures in zip(frame.unmet, frame.failures, strict=True)
    ]


def stacked(frames: Sequence[pd.DataFrame], first_result: str) -> pd.DataFrame:
    """One frame, with the labels of all of them first."""
    labels = [name for f in frames for name in f.columns[: list(f.columns).index(first_result)]]
    frame = pd.concat(frames, ignore_index=True)
    return frame[list(dict.fromkeys([*labels, *frame.columns]))]


def _failures(status: np.ndarray) -> str:
    counts = {kind: np.sum(status == kind) for kind in Status if kind != Status.OK}
    parts = (
        f"{kind.name.lower().replace('_', ' ')} in {count} of {status.size} runs"
        for kind, count in counts.items()
        if count
    )
    return ", ".join(parts)
