"""Gathering pieces into a Dataset's arrays: in memory, or from disk one box of cells at a time."""

import itertools
import math
import operator
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cocojax.storage.chunks import BOX_BYTES
from cocojax.sweeps.grid.layout import Layout
from cocojax.sweeps.store.pieces import Piece


class _CellType(NamedTuple):
    """The shape and dtype of a variable in one cell. If runs differ, the shape is the largest."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def holding(cls, rows: np.ndarray, before: "_CellType | None") -> "_CellType":
        # Use float64: NumPy sums rows in sequence, so a float32 mean over many seeds is inaccurate.
        shape, dtype = rows.shape[1:], np.dtype(float) if rows.dtype.kind == "f" else rows.dtype
        return cls(tuple(map(max, shape, before.shape)) if before else shape, dtype)

    def blank(self, cells: int) -> np.ndarray:
        return np.full((cells, *self.shape), np.nan if self.dtype.kind == "f" else -1, self.dtype)


class Tables:
    """An in-memory array for each variable, over a box of cells or the whole grid.

    Entries that no run fills are NaN, or −1 for integers.
    """

    def __init__(
        self, layout: Layout, box: Sequence[range] = (), types: dict[str, _CellType] | None = None
    ) -> None:
        self._layout = layout
        self._box = dict(zip(layout.sizes, box or map(range, layout.sizes.values()), strict=True))
        self._shape = tuple(map(len, self._box.values()))
        self._size = math.prod(self._shape)
        self._types = dict(types or {})
        self._tables = {
            name: cell_type.blank(self._size) for name, cell_type in self._types.items()
        }

    def add(self, piece: Piece) -> None:
        """Write each of the piece's runs into all of its cells that are in the box."""
        for rows, place in self._layout.places(piece.runs):
            inside = np.ones(len(rows), bool)
            first, repeats = np.zeros(len(rows), int), np.zeros(1, int)
            for dim, span in self._box.items():
                first, repeats = first * len(span), repeats * len(span)
                if dim in place:
                    inside &= (place[dim] >= span.start) & (place[dim] < span.stop)
                    first += place[dim] - span.start
                else:
                    repeats = np.add.outer(repeats, np.arange(len(span))).ravel()
            cells, taken = np.add.outer(first[inside], repeats), rows[inside]
            for name, values in piece.variables.items():
                chosen = values if len(taken) == len(values) else values[taken]
                index: Any = (cells, *map(slice, values.shape[1:]))
                self._table(name, values)[index] = chosen[:, None]

    def arrays(self) -> dict[str, Any]:
        return {n: rows.reshape(*self._shape, *rows.shape[1:]) for n, rows in self._tables.items()}

    def _table(self, name: str, values: np.ndarray) -> np.ndarray:
        if (cell_type := _CellType.holding(values, self._types.get(name))) != self._types.get(name):
            old, self._types[name] = self._tables.get(name), cell_type
            self._tables[name] = cell_type.blank(self._size)
            if old is not None:
                self._tables[name][tuple(map(slice, old.shape))] = old
        return self._tables[name]


class StoredTables:
    """A lazy `Tables`. It keeps only each piece's bounding box, and calls `read` for its values."""

    def __init__(self, layout: Layout, read: Callable[[str], Piece]) -> None:
        self._layout, self._read = layout, read
        self._types: dict[str, _CellType] = {}
        self._bounds: dict[str, np.ndarray] = {}

    def add(self, piece: Piece) -> None:
        for name, values in piece.variables.items():
            self._types[name] = _CellType.holding(values, self._types.get(name))
        sizes, corners = self._layout.sizes, []
        for _, place in self._layout.places(piece.runs):
            corners += [[place[d].min() if d in place else 0 for d in sizes]]
            corners += [[place[d].max() if d in place else n - 1 for d, n in sizes.items()]]
        self._bounds[piece.name] = np.array([np.min(corners, 0), np.max(corners, 0)])

    def arrays(self) -> dict[str, Any]:
        """A Dask array for each variable.

        One task gathers all the variables of a box, so that the box's pieces are read only once.
        """
        from dask.array import Array
        from dask.highlevelgraph import HighLevelGraph

        names, bounds = np.array(list(self._bounds)), np.array(list(self._bounds.values()))

        def overlapping(box: Sequence[range]) -> np.ndarray:
            starts, stops = [span.start for span in box], [span.stop for span in box]
            return names[((bounds[:, 1] >= starts) & (bounds[:, 0] < stops)).all(1)]

        spans = [
            [range(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self._layout.sizes.values(), self._box(overlapping), strict=True)
        ]
        root, places = f"gather-{uuid.uuid4().hex}", list(np.ndindex(*map(len, spans)))
        boxes = zip(places, itertools.product(*spans), strict=True)
        gathered = {
            (root, *at): (partial(self._gather, box, overlapping(box)),) for at, box in boxes
        }
        chunks, arrays = [tuple(map(len, along)) for along in spans], {}
        for name, (shape, dtype) in self._types.items():
            key, pick = f"{name}-{root}", operator.itemgetter(name)
            picked = {(key, *at, *[0] * len(shape)): (pick, (root, *at)) for at in places}
            layers: Any = {root: gathered, key: picked}
            graph = HighLevelGraph(layers, {root: set(), key: {root}})
            arrays[name] = Array(graph, key, (*chunks, *((n,) for n in shape)), dtype)
        return arrays

    def _box(self, overlapping: Callable[[Sequence[range]], np.ndarray]) -> list[int]:
        """The shape of a box that fits in `BOX_BYTES`.

        The grid is halved repeatedly, each time along the axis that leaves the fewest pieces to
        read.
        """
        shape = list(self._layout.sizes.values())
        cell = sum(
            math.prod(cell_type.shape) * cell_type.dtype.itemsize
            for cell_type in self._types.values()
        )
        while math.prod(shape) > max(1, BOX_BYTES // cell):
            longest_first = sorted(range(len(shape)), key=lambda axis: -shape[axis])
            halves = [
                [*shape[:axis], -(-shape[axis] // 2), *shape[axis + 1 :]]
                for axis in longest_first
                if shape[axis] > 1
            ]
            shape = min(halves, key=lambda half: len(overlapping(list(map(range, half)))))
        return shape

    def _gather(self, box: Sequence[range], names: np.ndarray) -> dict[str, np.ndarray]:
        tables = Tables(self._layout, box, self._types)
        for name in names.tolist():
            tables.add(self._read(name))
        return tables.arrays()
