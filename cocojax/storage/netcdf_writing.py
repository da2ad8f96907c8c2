"""Writing a Dataset as netCDF, one box of each array at a time, and verifying the file."""

import io
import itertools
import zlib
from collections.abc import Collection, Hashable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import h5netcdf
import numpy as np
import xarray as xr

from cocojax.core.errors import InputError
from cocojax.storage.attributes import COORDINATES, packed
from cocojax.storage.chunks import BOX_BYTES, boxes_of, stored_chunks
from cocojax.storage.netcdf_reading import FORMAT, VERSION, ResultFile, reading

Box = tuple[slice, ...]
# For each numeric variable, each box's start indices, stop indices and checksum.
Checksums = dict[str, list[list[Any]]]


class _NotFloat32(Exception):
    """A variable has values that float32 cannot hold exactly. The argument is its name."""


def write_netcdf(results: xr.Dataset, path: Path, scheduler: str | None = None) -> Checksums:
    """Write `results`, read the file back, and raise if it differs.

    `scheduler` is the Dask scheduler that computes a lazy Dataset.
    """
    narrowed = set(narrowable(results))
    while True:
        try:
            with path.open("w+b", buffering=0) as file:
                checksums = write_boxes(results, file, narrowed, scheduler)
            break
        except _NotFloat32 as error:
            narrowed.remove(error.args[0])
    with ResultFile(path) as written, reading(path):
        stored = written.dataset
        small = (name for name in results.variables if name not in checksums)
        changed = (
            name for name in small if not stored.variables[name].equals(results.variables[name])
        )
        if name := first_changed(stored, checksums) or next(changed, None):
            raise InputError(
                f"{name!r} does not read back as it was written, so nothing was saved. If it has "
                "text, make all its entries text. Otherwise check the disk."
            )
    return checksums


def narrowable(results: xr.Dataset) -> list[Hashable]:
    """The float64 variables of a float32 sweep, which can probably be stored as float32 exactly."""
    is_float32 = str(results.attrs.get("precision")) == "float32"
    return [name for name, x in results.items() if is_float32 and x.dtype == np.float64 and x.size]


def first_changed(results: xr.Dataset, checksums: Checksums) -> str | None:
    """The name of the first variable that is missing or does not match its checksums, if any."""
    for name, boxes in checksums.items():
        if name not in results.variables or list(results[name].shape) != boxes[-1][1]:
            return name
        for starts, stops, expected in boxes:
            if _checksum(results.variables[name][*map(slice, starts, stops)].values) != expected:
                return name
    return None


def _checksum(values: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(values).data)


def write_boxes(
    results: xr.Dataset, file: BinaryIO, narrowed: Collection[Hashable], scheduler: str | None
) -> Checksums:
    """Write `results` to an open file, with the variables in `narrowed` as float32."""
    for name in (*results.variables, *results.dims):
        if not isinstance(name, str) or "/" in name or not (name and name.isprintable()):
            raise InputError(f"netCDF cannot hold the name {name!r}. Use printable text with no /.")
    large = {str(n): x.variable for n, x in results.items() if x.dtype.kind in "biuf" and x.size}
    checksums: Checksums = {name: [] for name in large}
    with _DeferringErrors(file) as sink, h5netcdf.File(sink, "w") as netcdf:
        _write_all_but(large, results, netcdf, narrowed)
        for name, box, values in _boxes(large, scheduler):
            with np.errstate(over="ignore"):
                stored = values.astype(netcdf[name].dtype, copy=False)
            if name in narrowed and (stored.astype(float).view("u8") != values.view("u8")).any():
                raise _NotFloat32(name)
            netcdf[name][box] = stored
            sink.check()
            ends = [part.start for part in box], [part.stop for part in box]
            checksums[name].append([*ends, _checksum(values)])
    return checksums


def _write_all_but(
    left_blank: Collection[str], results: xr.Dataset, netcdf: Any, narrowed: Collection[Hashable]
) -> None:
    """Create every variable, and write the values of all except those in `left_blank`.

    xarray lays out the file, so that xarray can open it. It is given no Dask scheduler's lock.
    """
    spaced = [n for n in results.coords if len(str(n).split()) != 1 and n not in results.dims]
    marked = (
        results.drop_encoding().drop_indexes(spaced, errors="ignore").reset_coords(spaced).copy()
    )
    marked.attrs[COORDINATES] = list(results.coords)
    holders: list[Any] = [marked, *marked.variables.values()]
    for each in holders:
        each.attrs = packed(each.attrs)
    marked.attrs |= {"format": FORMAT, "format_version": VERSION}
    encoding: dict[Hashable, dict[str, Any]] = {name: {} for name in marked.variables}
    for name, variable in marked.variables.items():
        if name in narrowed:  # By netCDF's conventions, any reader then converts it to float64.
            variable.attrs["scale_factor"] = np.float64(1)
            encoding[name] = {"_FillValue": None}
        dtype = np.dtype(np.float32) if name in narrowed else variable.dtype
        if variable.size and variable.ndim and dtype.kind in "biuf":
            encoding[name] |= {"fletcher32": True, "chunksizes": stored_chunks(variable, dtype)}
        if name in left_blank:
            variable.data = np.broadcast_to(
                np.zeros((), np.int8 if dtype.kind == "b" else dtype), variable.shape
            )
            variable.attrs |= {"dtype": "bool"} if dtype.kind == "b" else {}
        else:
            variable.load()

    class Writer:
        def add(self, values: np.ndarray, target: Any, region: None = None) -> None:
            if target.variable_name not in left_blank:
                target[...] = values

    try:
        store = xr.backends.H5NetCDFStore(netcdf, mode="w", lock=False)
        marked.dump_to_store(store, writer=Writer(), encoding=encoding)
    except Exception as error:  # xarray and HDF5 raise many types of error.
        raise InputError(
            f"netCDF cannot hold these results: {error}. Labels must be all text or all numbers."
        ) from None


def _boxes(
    variables: dict[str, xr.Variable], scheduler: str | None
) -> Iterator[tuple[str, Box, np.ndarray]]:
    """Yield each variable's boxes in order. Lazy variables are computed a few boxes at a time."""
    lazy = []
    for name, variable in variables.items():
        if variable.chunks is None:
            for box in boxes_of(variable.shape, BOX_BYTES // variable.dtype.itemsize):
                yield name, box, variable[box].values
            continue
        edges = (itertools.pairwise(np.cumsum([0, *sizes]).tolist()) for sizes in variable.chunks)
        boxes = itertools.product(*(itertools.starmap(slice, along) for along in edges))
        tasks = variable.data.to_delayed(optimize_graph=False).ravel()  # Fusing would repeat work.
        size = variable.nbytes / len(tasks)
        lazy += [
            (i / len(tasks), name, *each, size)
            for i, each in enumerate(zip(boxes, tasks, strict=True))
        ]

    # Boxes at one position in different variables often share a task, so compute them together.
    lazy.sort(key=lambda entry: entry[0])
    batch: list[Any] = []
    for entry, following in itertools.pairwise([*lazy, None]):
        batch.append(entry)
        is_full = sum(size for *_, size in batch) >= BOX_BYTES / 2
        if following is None or (is_full and following[0] != batch[-1][0]):
            from dask.base import compute

            found = compute(*(task for *_, task, _ in batch), scheduler=scheduler)
            yield from (
                (x[1], x[2], np.asarray(values)) for x, values in zip(batch, found, strict=True)
            )
            batch = []


class _DeferringErrors(io.RawIOBase):
    """A file wrapper that defers write errors until `check`, since HDF5 crashes after one.

    Bytes that could not be written are kept in memory, because HDF5 may read them back.
    """

    def __init__(self, file: Any) -> None:
        self._file = file
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def __exit__(self, *_: object) -> None:
        self.check()

    def check(self) -> None:
        if self._error:
            raise self._error

    def write(self, content: Any) -> int:
        left = memoryview(content).cast("B")
        try:
            while left and not self._error:
                left = left[self._file.write(left) :]
        except OSError as error:
            self._error = error
        if left:
            self._unwritten.append((self.tell(), bytes(left)))
        return memoryview(content).nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = self._file.readinto(view)
        view[count:] = bytes(len(view) - count)
        for offset, held in self._unwritten:
            first, stop = max(start, offset), min(start + len(view), offset + len(held))
            if first < stop:
                view[first - start : stop - start] = held[first - offset : stop - offset]
        return len(view)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def tell(self) -> int:
        return self._file.tell()
