"""A sweep's Dataset as a netCDF file, or as CSV."""

import contextlib
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cocojax.errors import FormatTooNew, InputError
from cocojax.storage.atomic import check_disk, replacing, write_atomically
from cocojax.storage.chunks import BOX_BYTES, Lazy, goes_lazy, read_chunks, slabs, stored_chunks
from cocojax.storage.run_tables import csv_parts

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
    path = Path(path)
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
    elif any(variable.chunks for variable in results.variables.values()):
        import dask

        # HDF5 does not recover from a full disk.
        check_disk(path, results.nbytes, "The result", _REMEDY)
        # Threads would read further ahead than one file can be written.
        with replacing(path, _REMEDY) as scratch, dask.config.set(scheduler="synchronous"):
            _netcdf(results, scratch)
    else:  # In memory first, for the same reason.
        write_atomically(path, _netcdf(results), _REMEDY)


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
    path = Path(path)
    path = path / "result.nc" if path.is_dir() else path
    with contextlib.ExitStack() as file:
        results = file.enter_context(opened(path))
        if not goes_lazy(lazy, results.nbytes):
            with reading(path):
                return results.load().drop_encoding().copy()
        with reading(path):
            results = _in_chunks(results, path)
        results.set_close(file.pop_all().close)
        return results


def opened(path: Path) -> xr.Dataset:
    """The file's Dataset, of which only the labels have been read. It is to be closed."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Check the path, and that the sweep finished."
        ) from None
    return _opened(path, path)


def from_bytes(content: bytes) -> xr.Dataset:
    with _opened(io.BytesIO(content), Path("result.nc")) as results:
        return results.load().drop_encoding()


def verify(path: Path) -> None:
    """Read all of a file, which checks its checksums."""
    with opened(path) as results, reading(path):
        for variable in results.variables.values():
            for box in slabs(variable.shape, BOX_BYTES // variable.dtype.itemsize):
                variable[box].load()


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage in many ways.
        raise InputError(
            f"{path} is not a result file, or is damaged ({error}). If it is in a sweep's "
            "folder, delete it and run the sweep again."
        ) from None


def _opened(source: Path | io.BytesIO, path: Path) -> xr.Dataset:
    with reading(path):
        results = xr.open_dataset(source, engine="h5netcdf", cache=False)
    kind, version = results.attrs.pop("format", None), results.attrs.pop("format_version", None)
    if kind != _FORMAT or not isinstance(version, int | np.integer):
        results.close()
        raise InputError(f"{path} was not written by cocojax. Open it with xarray.open_dataset.")
    if version > _VERSION:
        results.close()
        raise FormatTooNew(path, version, _VERSION)
    for attrs in _all_attributes(results):
        attrs.update(json.loads(attrs.pop(_OTHERS, "{}")))
    return results


class _OnDisk:
    """A variable of a file, for Dask to read from. It notices damage, and a new file."""

    def __init__(self, variable: xr.Variable, path: Path) -> None:
        self._variable, self._path = variable, path.absolute()
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim
        self._stamp = self._current_stamp()

    def __getitem__(self, index: tuple[slice | int, ...]) -> np.ndarray:
        if self._current_stamp() != self._stamp:
            raise InputError(f"{self._path} has been replaced or deleted. Load it again.")
        with reading(self._path):
            return self._variable[index].values

    def _current_stamp(self) -> tuple[int, int] | None:
        with contextlib.suppress(OSError):
            return (found := self._path.stat()).st_mtime_ns, found.st_size
        return None


def _in_chunks(results: xr.Dataset, path: Path) -> xr.Dataset:
    """With its coordinates in memory, and its numeric variables as Dask arrays."""
    import dask.array

    chunked = results.drop_encoding().copy()
    for name, variable in results.variables.items():
        if name in results.data_vars and variable.dtype.kind in "biuf" and variable.size:
            options: Any = {"name": False, "meta": np.empty((0,) * variable.ndim, variable.dtype)}
            array = dask.array.from_array(_OnDisk(variable, path), read_chunks(variable), **options)
            chunked.variables[name].data = array
        else:
            chunked.variables[name].load()
    return chunked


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


def _netcdf(results: xr.Dataset, path: Path | None = None) -> Any:
    """Write it there, or else give its bytes."""
    for name in (*results.variables, *results.dims):
        if not isinstance(name, str) or "/" in name or not (name and name.isprintable()):
            raise InputError(f"netCDF cannot hold the name {name!r}. Use printable text with no /.")
    marked = results.drop_encoding().copy().assign_attrs(format=_FORMAT, format_version=_VERSION)
    for attrs in _all_attributes(marked):
        _set_others_apart(attrs)
    encoding = {
        name: {"fletcher32": True, "chunksizes": stored_chunks(variable)}
        for name, variable in marked.variables.items()
        if variable.size and variable.ndim and variable.dtype.kind in "biuf"
    }
    try:
        return marked.to_netcdf(path, engine="h5netcdf", encoding=encoding)
    except (InputError, OSError):
        raise
    except Exception as error:  # xarray and HDF5 object in many ways.
        raise InputError(
            f"netCDF cannot hold these results: {error}. Labels must be all text or all numbers."
        ) from None
