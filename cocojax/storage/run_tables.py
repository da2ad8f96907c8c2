"""A sweep's Dataset as CSV, with a row for each run."""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from cocojax.core.errors import InputError
from cocojax.storage.chunks import boxes_of
from cocojax.storage.netcdf_writing import narrowable
from cocojax.storage.spreadsheets import csv_text

# The most rows that are read from disk at once, and the most that are converted to text at once.
_ROWS_READ, _ROWS_WRITTEN = 2**20, 2**15


def csv_parts(results: xr.Dataset) -> Iterator[str]:
    """Yield the CSV text, at most 32,768 rows at a time."""
    scores = _scores(results)
    dims = list(dict.fromkeys(dim for values in scores.values() for dim in values.dims))
    scores = scores.drop_dims([dim for dim in scores.dims if dim not in dims])
    has_names = {"expert_name", "best_expert"} <= set(
        results.variables
    ) and "expert" in results.dims
    if has_names:
        names = results.expert_name.variable
        rows = np.arange(names.size // names.sizes["expert"])
        others = [dim for dim in names.dims if dim != "expert"]
        scores["best_expert_name"] = others, rows.reshape([names.sizes[dim] for dim in others])
        table = names.transpose(*others, "expert").values.reshape(len(rows), -1).astype(object)
    if not dims:
        scores, dims = scores.expand_dims("run"), ["run"]
    scores = scores.assign_coords({dim: scores[dim] for dim in dims})
    parts = (
        x
        for box in _boxes(scores, dims, _ROWS_READ)
        for x in _boxes(box.compute(), dims, _ROWS_WRITTEN)
    )
    for number, part in enumerate(parts):
        frame = part.to_dataframe(dims).reset_index()
        for name in narrowable(part):  # Print a float32 without float64's spurious digits.
            with np.errstate(over="ignore"):
                narrow = frame[name].astype(np.float32)
            frame[name] = narrow if narrow.astype(float).equals(frame[name]) else frame[name]
        if has_names:
            place = results.indexes["expert"].get_indexer(pd.Index(frame.best_expert))
            frame["best_expert_name"] = np.where(
                place < 0, "", table[frame.best_expert_name, place]
            )
        for name, codes in scores.data_vars.items():
            if {"flag_values", "flag_meanings"} <= codes.attrs.keys():
                words = zip(codes.flag_values.tolist(), codes.flag_meanings.split(), strict=True)
                frame[name] = frame[name].map(dict(words))
        yield csv_text(frame, header=number == 0)


def _boxes(scores: xr.Dataset, dims: list[Hashable], most: int) -> Iterator[xr.Dataset]:
    for box in boxes_of([scores.sizes[dim] for dim in dims], most):
        yield scores.isel(dict(zip(dims, box, strict=True)))


def _scores(results: xr.Dataset) -> xr.Dataset:
    """The variables that have one number for each run."""
    runs = {dim for name, x in results.items() if not str(name).startswith("d_") for dim in x.dims}
    of_fields = [x for x in results.dims if x not in runs and re.search(r"_axis\d+$", str(x))]
    scores = results.drop_dims(["round", "expert", "coordinate", *of_fields], errors="ignore")
    if (sums := scores.get("signed_violations")) is not None and "constraint" in sums.dims:
        scores = scores.drop_dims("constraint")
        for index in sums.constraint.values if sums.sizes["constraint"] > 1 else ():
            scores[f"signed_violation_{index}"] = sums.sel(constraint=index).variable
    if not scores.data_vars:
        raise InputError("These results have no score at the horizon. Save them as netCDF.")
    return scores
