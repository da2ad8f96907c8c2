"""Results too large for memory: when to keep them on disk, and the shapes of their chunks.

A box is a rectangular part of an array. A chunk here is HDF5's or Dask's, not a chunk of rounds.
"""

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

# The most bytes in memory at once: over all variables when writing, and of one when reading.
BOX_BYTES, _READ_BYTES = 2**26, 2**24
# The size of an HDF5 chunk. HDF5 reads and checks a whole chunk to get any part of it.
_STORED_BYTES = 2**20
# If the seeds of one entry fit in this, a Dask chunk spans them, so quantiles need no rechunking.
_ALL_SEEDS_BYTES = 2**28
# Above this size, lazy="auto" keeps results on disk if Dask is installed.
_LARGE_BYTES = 2**28


def stays_on_disk(lazy: Lazy, size: int, needs_dask: bool = True) -> bool:
    """Whether results of `size` bytes should stay on disk, given the user's option `lazy`."""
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


def boxes_of(shape: Sequence[int], most: int) -> Iterator[tuple[slice, ...]]:
    """Boxes of at most `most` entries that cover an array, in row-major order."""
    along = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)] or [slice(0)]
        for size, step in zip(shape, _box_shape(shape, most), strict=True)
    )
    return itertools.product(*along)


def stored_chunks(variable: xr.Variable, dtype: np.dtype) -> tuple[int, ...]:
    """The HDF5 chunk shape: long in the seeds, and no larger than the variable's Dask chunks."""
    written = [own[0] for own in variable.chunks] if variable.chunks else list(variable.shape)
    entries = _STORED_BYTES // dtype.itemsize
    if "seed" not in variable.dims:
        return _box_shape(written, entries)
    axis = variable.dims.index("seed")
    (seeds,) = _box_shape([written.pop(axis)], entries)
    others = min(entries // seeds, _READ_BYTES // variable.dtype.itemsize // variable.shape[axis])
    rest = _box_shape(written, others)
    return *rest[:axis], seeds, *rest[axis:]


def read_chunks(variable: xr.Variable) -> tuple[int, ...]:
    """The Dask chunk shape: a multiple of the HDF5 chunks, spanning all the seeds if they fit."""
    stored = list(variable.encoding.get("chunksizes") or [1] * variable.ndim)
    size = variable.dtype.itemsize
    if "seed" in variable.dims:
        axis = variable.dims.index("seed")
        if size * (seeds := variable.shape[axis]) <= _ALL_SEEDS_BYTES:
            stored[axis] = seeds
            if size * math.prod(stored) > _READ_BYTES:  # Only in an earlier release's file.
                rest = _box_shape(
                    [*stored[:axis], *stored[axis + 1 :]], _READ_BYTES // size // seeds
                )
                return *rest[:axis], seeds, *rest[axis:]
    counts = [-(-whole // part) for whole, part in zip(variable.shape, stored, strict=True)]
    multiples = _box_shape(counts, _READ_BYTES // size // math.prod(stored))
    return tuple(part * times for part, times in zip(stored, multiples, strict=True))


def _box_shape(shape: Sequence[int], most: int) -> tuple[int, ...]:
    """The shape of a box of at most `most` entries within `shape`.

    The trailing axes are whole, one axis is split evenly, and the leading axes have size 1.
    """
    found: list[int] = []
    for size in reversed(shape):
        room = max(1, most // math.prod(found))
        found.append(max(1, math.ceil(size / max(1, math.ceil(size / room)))))
        most = most if found[-1] >= size else 0
    return tuple(reversed(found))
