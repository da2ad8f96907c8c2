"""Saving a sweep's Dataset as netCDF or CSV, and loading it."""

import contextlib
import io
import os
from pathlib import Path

import pandas as pd
import xarray as xr

from cocojax.core.errors import InputError
from cocojax.runtime.paths import user_path
from cocojax.storage.atomic import check_disk, check_suffix, replacing, set_aside
from cocojax.storage.chunks import BOX_BYTES, Lazy, boxes_of, stays_on_disk
from cocojax.storage.netcdf_reading import ResultFile, dataset_in
from cocojax.storage.netcdf_writing import narrowable, write_boxes, write_netcdf
from cocojax.storage.run_tables import csv_parts

_REMEDY = "Check the folder and its free space. Any earlier file there is unchanged."


def save(results: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a Dataset as netCDF, which `load` and plain xarray open. It replaces `path` atomically.

    The file keeps its permissions, and a link stays a link. If it is the result of a sweep's folder
    and has runs that `results` lacks, it is kept beside the new one, as result.set-aside-1.nc.

    A path that ends in .csv gets a row for each run, with its labels and its scores at the
    horizon. CSV is for other programs: it has no curves, actions or gradients with respect to
    arrays, and `load` does not read it.

    Args:
        results: The Dataset of a sweep, or a part of it. A lazy one is written a part at a time.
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
    check_suffix(path := user_path(path), (".nc", ".csv"))
    if not isinstance(results, xr.Dataset):
        raise InputError(f"save takes the Dataset of a sweep, not a {type(results).__name__}.")
    if stacked := [n for n in results.dims if isinstance(results.indexes.get(n), pd.MultiIndex)]:
        raise InputError(
            f"The dimension {stacked[0]!r} is stacked, which a file cannot hold. Save "
            f"results.unstack(), or results.reset_index({stacked[0]!r})."
        )
    if path.suffix.lower() == ".csv":
        with replacing(path, _REMEDY) as scratch, scratch.open("wb") as file:
            file.writelines(text.encode() for text in csv_parts(results))
        return
    size = results.nbytes - sum(results[name].nbytes // 2 for name in narrowable(results))
    check_disk(path, size, "The result", _REMEDY)
    with replacing(path, _REMEDY) as scratch:
        write_netcdf(results, scratch)
        is_swept = path.name == "result.nc" and path.with_name("experiment.json").exists()
        if is_swept and path.exists() and not _holds_all_of(scratch, path):
            set_aside(path.resolve())


def _holds_all_of(new: Path, old: Path) -> bool:
    """Whether the file `new` has every value of the file `old`, under the same labels."""
    failures = InputError, KeyError, ValueError, pd.errors.InvalidIndexError
    with contextlib.suppress(*failures), ResultFile(new) as written, ResultFile(old) as earlier:
        aligned = written.dataset.sel(earlier.dataset.indexes)
        pairs = ((aligned[name].transpose(*x.dims), x) for name, x in earlier.dataset.items())
        return all(
            one.variable[box].equals(other.variable[box])
            for one, other in pairs
            for box in boxes_of(other.shape, BOX_BYTES // other.dtype.itemsize)
        )
    return False


def load(path: str | os.PathLike[str], *, lazy: Lazy = False) -> xr.Dataset:
    """The Dataset in a file from `save` or `cocojax sweep`, or in the folder that holds one.

    Args:
        path: The file, or its folder.
        lazy: Return a Dataset backed by Dask, which reads from the file only what a computation
            needs. "auto" does so if the file is large.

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
    path = user_path(path)
    with ResultFile(path / "result.nc" if path.is_dir() else path) as file:
        return file.in_chunks() if stays_on_disk(lazy, file.dataset.nbytes) else file.loaded()


def to_bytes(results: xr.Dataset) -> bytes:
    """The contents of a result file for `results`, built in memory."""
    write_boxes(results, file := io.BytesIO(), narrowed=(), scheduler=None)
    return file.getvalue()


def from_bytes(content: bytes) -> xr.Dataset:
    with dataset_in(io.BytesIO(content), Path("result.nc")) as results:
        return results.load().drop_encoding()
