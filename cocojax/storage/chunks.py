"""Results that outgrow memory: when to leave them on the disk, and in what chunks to read them."""

import importlib.util
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
import xarray as xr

from cocojax.core.errors import InputError
from cocojax.core.machine import host_memory

Lazy = bool | Literal["auto"]

# What is held at once: of all the variables while a file is written, and of one while it is read.
BOX_BYTES, _READ_BYTES = 2**26, 2**24
# HDF5 reads and checks a whole chunk for any part of it.
_STORED_BYTES = 2**20
# Up to this size a chunk that is read has all the seeds, so that quantiles need no rechunking.
_ALL_SEEDS_BYTES = 2**28
_LARGE_BYTES = 2**28


def goes_lazy(lazy: Lazy, size: int, needs_dask: bool = True) -> bool:
    """Whether results of so many bytes are to stay on the disk."""
    if lazy not in (True, False, "auto"):
        raise InputError(f'lazy must be True, False or "auto", but is {lazy!r}.')
    must = lazy is not False and (lazy != "auto" or 2 * size > host_memory())
    if not (must or (lazy == "auto" and size > _LARGE_BYTES)):
        return False
    has_dask = importlib.util.find_spec("dask") is not None
    if must and needs_dask and not has_dask:
        what = (
            f"Results of {size / 1e9:.3g} GB, more than fit here,"
            if lazy == "auto"
            else "Lazy results"
        )
        raise InputError(f"{what} need Dask. Install it, or cocojax with the extra [dask].")
    return must or has_dask


def slabs(shape: Sequence[int], most: int) -> Iterator[tuple[slice, ...]]:
    """Boxes of up to `most` entries, which cover an array in the order of its rows."""
    along = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)] or [slice(0)]
        for size, step in zip(shape, _fitted(shape, most), strict=True)
    )
    return itertools.product(*along)


def stored_chunks(variable: xr.Variable, dtype: np.dtype) -> tuple[int, ...]:
    """Long along the seeds, and no larger than the parts in which the variable is written."""
    written = [own[0] for own in variable.chunks] if variable.chunks else list(variable.shape)
    entries = _STORED_BYTES // dtype.itemsize
    if "seed" not in variable.dims:
        return _fitted(written, entries)
    axis = variable.dims.index("seed")
    (seeds,) = _fitted([written.pop(axis)], entries)
    others = min(entries // seeds, _READ_BYTES // variable.dtype.itemsize // variable.shape[axis])
    rest = _fitted(written, others)
    return *rest[:axis], seeds, *rest[axis:]


def read_chunks(variable: xr.Variable) -> tuple[int, ...]:
    """Multiples of the file's chunks, with all the seeds in each if they fit."""
    stored = list(variable.encoding.get("chunksizes") or [1] * variable.ndim)
    size = variable.dtype.itemsize
    if "seed" in variable.dims:
        axis = variable.dims.index("seed")
        if size * (seeds := variable.shape[axis]) <= _ALL_SEEDS_BYTES:
            stored[axis] = seeds
            if size * math.prod(stored) > _READ_BYTES:  # An earlier release chose them.
                rest = _fitted([*stored[:axis], *stored[axis + 1 :]], _READ_BYTES // size // seeds)
                return *rest[:axis], seeds, *rest[axis:]
    counts = [-(-whole // part) for whole, part in zip(variable.shape, stored, strict=True)]
    multiples = _fitted(counts, _READ_BYTES // size // math.prod(stored))
    return tuple(part * times for part, times in zip(stored, multiples, strict=True))


def _fitted(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """Up to `most` entries: the last axes whole, one cut evenly, and a single entry of the rest."""
    found: list[int] = []
    for size in reversed(shape):
        room = max(1, most // math.prod(found))
        found.append(max(1, math.ceil(size / max(1, math.ceil(size / room)))))
        most = most if found[-1] >= size else 0
    return tuple(reversed(found))
