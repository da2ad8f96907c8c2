"""A sweep's Dataset as a netCDF file, or as CSV."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cocojax.errors import FormatTooNew, InputError
from cocojax.storage.atomic import write_atomically
from cocojax.storage.spreadsheets import csv_text

_FORMAT, _VERSION = "cocojax result", 1
# The attribute that holds, as JSON, those that netCDF has no type for.
_OTHERS = "json_attributes"
_REMEDY = "Check the folder and its free space. Any earlier file there is unchanged."


def save(results: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a Dataset as netCDF, which `load` and plain xarray open. It replaces `path` atomically.

    A path that ends in .csv gets a row for each run, with its labels and its scores at the
    horizon. That is for other programs: it has no curves, actions or gradients by arrays, and
    `load` does not read it.

    Args:
        results: The Dataset of a sweep, or a part of it.
        path: The file to write.

    Examples:
        >>> import cocojax as cj
        >>> import pathlib, tempfile
        >>> table = cj.adversaries.Table([[0.2, 0.6]], [[1.0, 0.0]])
        >>> ds = cj.sweep(cj.policies.LyapunovHedge(), table)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     cj.save(ds, path := pathlib.Path(folder, "runs.csv"))
        ...     print(path.read_text().split(",")[:6])
        ['policy', 'adversary', 'beta', 'seed', 'cost', 'regret']
    """
    path = Path(path)
    if not isinstance(results, xr.Dataset):
        raise InputError(f"save takes the Dataset of a sweep, not a {type(results).__name__}.")
    if stacked := [n for n in results.dims if isinstance(results.indexes.get(n), pd.MultiIndex)]:
        raise InputError(
            f"The dimension {stacked[0]!r} is stacked, which a file cannot hold. Save "
            f"results.unstack(), or results.reset_index({stacked[0]!r})."
        )
    content = _csv(results).encode() if path.suffix.lower() == ".csv" else _netcdf(results)
    write_atomically(path, content, _REMEDY)


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """The Dataset in a file from `save` or `cocojax sweep`, or in the folder that holds one.

    Args:
        path: The file, or its folder.

    Examples:
        >>> import cocojax as cj
        >>> import tempfile
        >>> table = cj.adversaries.Table([[0.2, 0.6]], [[1.0, 0.0]])
        >>> ds = cj.sweep(cj.policies.LyapunovHedge(), table)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     cj.save(ds, f"{folder}/result.nc")
        ...     print(cj.load(folder).identical(ds))
        True
    """
    path = Path(path)
    path = path / "result.nc" if path.is_dir() else path
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path, and that the sweep finished."
        ) from None
    with file:
        try:
            results = xr.load_dataset(file, engine="h5netcdf").drop_encoding()
        except Exception as error:  # HDF5 reports damage in many ways.
            raise InputError(
                f"{path} is not a result file, or is damaged ({error}). If it is in a sweep's "
                "folder, run the sweep again to rebuild it."
            ) from None
    kind, version = results.attrs.pop("format", None), results.attrs.pop("format_version", None)
    if kind != _FORMAT or not isinstance(version, int | np.integer):
        raise InputError(f"{path} was not written by cocojax. Open it with xarray.open_dataset.")
    if version > _VERSION:
        raise FormatTooNew(path, version, _VERSION)
    for attrs in _all_attributes(results):
        attrs.update(json.loads(attrs.pop(_OTHERS, "{}")))
    return results


def check_storable(labels: xr.Dataset) -> None:
    """Raise what `save` would for these coordinates, before there are results to lose."""
    _netcdf(labels)


def _all_attributes(results: xr.Dataset) -> list[dict[Any, Any]]:
    return [results.attrs, *(variable.attrs for variable in results.variables.values())]


def _set_others_apart(attrs: dict[Any, Any]) -> None:
    names = [name for name, value in attrs.items() if not _is_plain(value)]
    try:
        if others := {name: attrs.pop(name) for name in names}:
            attrs[_OTHERS] = json.dumps(others, default=lambda value: value.tolist())
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            f"Not all of the attributes {', '.join(map(repr, names))} can be stored. Make each "
            "text, a number, a bool, None, or a list or dict of those."
        ) from None


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return (
            all(map(np.isscalar, value))
            and all(map(_is_plain, value))
            and len(set(map(type, value))) == 1
        )
    return np.asarray(value).dtype.kind in "iufSU" and np.ndim(value) < 2 and "\0" not in str(value)


def _netcdf(results: xr.Dataset) -> memoryview:
    for name in (*results.variables, *results.dims):
        if not isinstance(name, str) or "/" in name or not (name and name.isprintable()):
            raise InputError(f"netCDF cannot hold the name {name!r}. Use printable text with no /.")
    marked = results.drop_encoding().copy().assign_attrs(format=_FORMAT, format_version=_VERSION)
    for attrs in _all_attributes(marked):
        _set_others_apart(attrs)
    numeric = [
        n for n, v in marked.variables.items() if v.size and v.ndim and v.dtype.kind in "biuf"
    ]
    checksums = {name: {"fletcher32": True} for name in numeric}
    try:
        # In memory first: HDF5 does not recover from a full disk.
        return marked.to_netcdf(engine="h5netcdf", encoding=checksums)
    except Exception as error:  # xarray and HDF5 object in many ways.
        raise InputError(
            f"netCDF cannot hold these results: {error}. Labels must be all text or all numbers."
        ) from None


def _csv(results: xr.Dataset) -> str:
    runs = {dim for name, x in results.items() if not str(name).startswith("d_") for dim in x.dims}
    of_fields = [x for x in results.dims if x not in runs and re.search(r"_axis\d+$", str(x))]
    scores = results.drop_dims(["round", "expert", "coordinate", *of_fields], errors="ignore")
    if (sums := scores.get("signed_violations")) is not None and "constraint" in sums.dims:
        scores = scores.drop_dims("constraint")
        for index in sums.constraint.values if sums.sizes["constraint"] > 1 else ():
            scores[f"signed_violation_{index}"] = sums.sel(constraint=index).variable
    if {"expert_name", "best_expert"} <= set(results.variables) and "expert" in results.dims:
        chosen = results.expert_name.astype(object).where(results.expert == results.best_expert, "")
        scores["best_expert_name"] = chosen.reduce(np.sum, "expert").variable
    if not scores.data_vars:
        raise InputError("These results have no score at the horizon. Save them as netCDF.")
    dims = list(dict.fromkeys(dim for values in scores.values() for dim in values.dims))
    scores = scores.drop_dims([dim for dim in scores.dims if dim not in dims])
    frame = (scores if dims else scores.expand_dims("run")).to_dataframe(dims or None).reset_index()
    for name, codes in scores.data_vars.items():
        if {"flag_values", "flag_meanings"} <= codes.attrs.keys():
            words = zip(codes.flag_values.tolist(), codes.flag_meanings.split(), strict=True)
            frame[name] = frame[name].map(dict(words))
    return csv_text(frame)
