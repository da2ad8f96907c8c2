"""Reading result files, and telling a damaged file from a missing, locked or foreign one.

HDF5 is given a Python file object. Given a path, HDF5 and xarray would reuse an earlier handle for
that path, and would request a lock that some file systems do not grant.
"""

import contextlib
import functools
import os
import weakref
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import xarray as xr

from cocojax.core.errors import FormatTooNew, InputError
from cocojax.storage.attributes import COORDINATES, unpacked
from cocojax.storage.chunks import BOX_BYTES, boxes_of, read_chunks
from cocojax.storage.migrations import upgraded_result

FORMAT, VERSION = "cocojax result", 1

# A file's inode, size and modification time, which change if the file is replaced.
Stamp = list[int]


class Damaged(InputError):
    """The file is readable, but its bytes are not a valid result file."""


class ResultFile:
    """A result file, opened on first use.

    Reading raises if the file has changed since `__init__`.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        with reading(self.path):
            self.stamp = stamp_of(self.path)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the open handle, so that each Dask worker opens the file itself."""
        return {"path": self.path, "stamp": self.stamp}

    def __enter__(self) -> "ResultFile":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if opened := vars(self).pop("_opened", None):
            opened[1]()

    @property
    def dataset(self) -> xr.Dataset:
        """The Dataset, with only its indexes loaded. Read its values inside `reading`."""
        return self._opened[0]

    def loaded(self) -> xr.Dataset:
        with reading(self.path):
            results = self.dataset.compute().drop_encoding()
        self._check_stamp()
        return results

    def in_chunks(self) -> xr.Dataset:
        """The Dataset, with coordinates in memory and numeric variables as Dask arrays."""
        import dask.array

        chunked = self.dataset.drop_encoding().copy()
        for name, variable in self.dataset.variables.items():
            if name in chunked.data_vars and variable.dtype.kind in "biuf" and variable.size:
                meta = np.empty((0,) * variable.ndim, variable.dtype)
                chunked.variables[name].data = dask.array.from_array(
                    _OnDisk(self, name), read_chunks(variable), name=False, meta=meta
                )
            else:
                with reading(self.path):
                    chunked.variables[name].load()
        chunked.set_close(self.close)
        return chunked

    def verify(self) -> None:
        """Read every variable, which makes HDF5 verify its checksums."""
        for name, variable in self.dataset.variables.items():
            for box in boxes_of(variable.shape, BOX_BYTES // variable.dtype.itemsize):
                self.read(name, box)

    def read(self, name: Hashable, index: tuple[slice | int, ...]) -> np.ndarray:
        self._check_stamp()
        with reading(self.path):
            return self.dataset.variables[name][index].values

    @functools.cached_property
    def _opened(self) -> tuple[xr.Dataset, weakref.finalize]:
        with reading(self.path), contextlib.ExitStack() as handles:
            file = handles.enter_context(self.path.open("rb"))
            self._check_stamp()
            results = handles.enter_context(dataset_in(file, self.path))
            return results, weakref.finalize(self, handles.pop_all().close)

    def _check_stamp(self) -> None:
        if not self.path.exists() or stamp_of(self.path) != self.stamp:
            raise InputError(f"{self.path} has been replaced or deleted. Load it again.")


class _OnDisk:
    """One variable of a result file, as an array-like object for `dask.array.from_array`."""

    def __init__(self, file: ResultFile, name: Hashable) -> None:
        self._file, self._name, variable = file, name, file.dataset.variables[name]
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, index: tuple[slice | int, ...]) -> np.ndarray:
        return self._file.read(self._name, index)


def stamp_of(path: Path) -> Stamp:
    found = path.stat()
    return [found.st_ino, found.st_size, found.st_mtime_ns]


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Convert any error in reading `path` to an `InputError` that says why it cannot be read."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage with many types of error, all without errno.
        if isinstance(error, OSError) and error.errno:
            is_absent = isinstance(error, FileNotFoundError | NotADirectoryError)
            remedy = "the path, and that the sweep finished" if is_absent else "its permissions"
            raise InputError(f"Cannot read {path}: {error.strerror}. Check {remedy}.") from None
        if _is_being_written(path):
            raise InputError(
                f"Cannot read {path} while another program is writing it. Close it there."
            ) from None
        raise Damaged(
            f"{path} is not a result file, or is damaged ({error}). If it is in a sweep's "
            "folder, run the sweep again."
        ) from None


def dataset_in(file: BinaryIO, path: Path) -> xr.Dataset:
    """Open the Dataset in `file`. Close the Dataset before the file. `path` is for messages."""
    stored = xr.open_dataset(file, engine="h5netcdf", decode_cf=False, cache=False)
    with contextlib.ExitStack() as on_error:
        on_error.enter_context(stored)
        kind, version = stored.attrs.pop("format", None), stored.attrs.pop("format_version", None)
        if kind != FORMAT or not isinstance(version, int | np.integer):
            raise InputError(
                f"{path} was not written by cocojax. Open it with xarray.open_dataset."
            )
        if version > VERSION:
            raise FormatTooNew(path, version, VERSION)
        results = xr.decode_cf(upgraded_result(stored))
        holders: list[Any] = [results, *results.variables.values()]
        for each in holders:
            each.attrs = unpacked(each.attrs)
        coordinates = results.attrs.pop(COORDINATES)
        results = results.set_coords([name for name in coordinates if name in results])
        results.set_close(on_error.pop_all().close)
    return results


def _is_being_written(path: Path) -> bool:
    """Whether another program holds the lock that HDF5 takes to write a file."""
    if os.name != "posix":
        return False
    import fcntl

    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
