"""Tables of numbers, with a row for each round and a column for each expert.

Nothing is guessed: a cell that is not plainly a number is an error that names its place.
"""

import csv
import io
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import NamedTuple

import numpy as np
import pandas as pd

from cocojax.errors import InputError
from cocojax.io.files import decoded, read_bytes
from cocojax.validation import checked_array

_CSV_ADVICE = "Save it as comma-separated numbers in UTF-8, or as .npy."
_MISSING = {"na", "n/a", "#n/a", "null", "none"}


class TableFile(NamedTuple):
    """A file's numbers, and the names in its header if it has one."""

    path: Path
    values: np.ndarray
    names: list[str] | None = None


def read_tables(costs_path: Path, constraints_path: Path) -> tuple[TableFile, TableFile]:
    """Two tables of one shape. If both name their columns, the second follows the first's order."""
    costs, constraints = read_table(costs_path), read_table(constraints_path)
    if costs.values.shape != constraints.values.shape:
        raise InputError(
            f"{_describe(costs)}, but {_describe(constraints)}. "
            "Both need the same rounds (rows) and experts (columns)."
        )
    if costs.names and constraints.names and costs.names != constraints.names:
        if sorted(costs.names) != sorted(constraints.names) or len(set(costs.names)) < len(
            costs.names
        ):
            ours, theirs = next(
                (a, b) for a, b in zip(costs.names, constraints.names, strict=True) if a != b
            )
            raise InputError(
                f"{costs.path} has a column {ours!r} where {constraints.path} has {theirs!r}. "
                "Give the experts the same distinct names in both, or remove one header."
            )
        order = [constraints.names.index(name) for name in costs.names]
        constraints = TableFile(constraints.path, constraints.values[:, order], costs.names)
    return costs, constraints


def read_table(path: Path) -> TableFile:
    """Read a .npy file, or a CSV file with or without a header."""
    content = read_bytes(path)
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        return _read_npy(path, content)
    return _read_csv(path, decoded(path, content))


def read_array(path: Path) -> np.ndarray:
    return read_table(path).values


def _describe(table: TableFile) -> str:
    rows, columns = table.values.shape
    return f"{table.path} has {rows} rows and {columns} columns" + " under a header" * bool(
        table.names
    )


def _read_npy(path: Path, content: bytes) -> TableFile:
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        raise InputError(f"{path} is not an array of numbers ({error}). Save it again.") from None
    if array.ndim not in (1, 2) or array.size == 0:
        raise InputError(
            f"{path} has shape {array.shape}. It needs a row for each round and a column for "
            "each expert, and may not be empty."
        )
    return TableFile(path, np.asarray(checked_array(str(path), array.reshape(len(array), -1))))


def _read_csv(path: Path, text: str) -> TableFile:
    rows = _rows(path, text)
    line, first = next(rows, (0, []))
    names = first if _is_header(first) else None
    if not first or (names and not next(rows, None)):
        raise InputError(f"{path} is empty: it has no row of numbers. Give at least one round.")
    if names and not all(names):
        raise InputError(
            f"{path}, row {line}, column {names.index('') + 1}: the column has no name. If it is "
            "an index, save the table without it (index=False in pandas)."
        )
    if len(first) == 1 and (gap := re.search(r'\n[ "]*\n', text.strip())):
        # With one column, a blank row cannot be told from a missing value.
        _parse_row(path, line + gap.string.count("\n", 0, gap.start()) + 1, [""], width=1)
    values = _parse_quickly(text, skipped_lines=line if names else 0)
    if values is None or values.shape[1] != len(first) or not np.isfinite(values).all():
        cells = list(_rows(path, text))[bool(names) :]
        values = np.array([_parse_row(path, *row, width=len(first)) for row in cells])
    return TableFile(path, values, names)


def _rows(path: Path, text: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not blank, with their line numbers."""
    reader = csv.reader(io.StringIO(text), skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}. {_CSV_ADVICE}") from None


def _is_header(cells: list[str]) -> bool:
    """Names are words, not numbers or gaps. pandas' default ones, 0 to N − 1, count too."""
    named = [cell for cell in cells if cell]
    if len(named) > 2 and named == [str(column) for column in range(len(named))]:
        return True
    words = [
        cell for cell in named if cell.lower() not in _MISSING and cell.lstrip("# ")[:1].isalpha()
    ]
    return bool(words) and all(_number(cell) is None for cell in named)


def _parse_quickly(text: str, skipped_lines: int) -> np.ndarray | None:
    try:
        with warnings.catch_warnings(action="error"):
            frame = pd.read_csv(
                io.StringIO(text), header=None, skiprows=skipped_lines, float_precision="round_trip"
            )
    except (ValueError, Warning):
        return None
    return frame.to_numpy(float) if all(dtype.kind in "iuf" for dtype in frame.dtypes) else None


def _parse_row(path: Path, line: int, cells: list[str], width: int) -> list[float]:
    numbers = []
    for column, cell in enumerate(cells[:width], start=1):
        number = _number(cell)
        if number is None or not math.isfinite(number):
            fault = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            remedy = "Put a number there, or remove the row or column."
            if any(separator in cell for separator in ";\t |"):
                remedy = "Separate the columns by commas, and write decimals with a point."
            raise InputError(f"{path}, row {line}, column {column}: {fault}. {remedy}")
        numbers.append(number)
    if len(cells) != width:
        raise InputError(
            f"{path}, row {line}: it has {len(cells)} columns, but the first row has {width}. "
            "Give every row the same number, with no title above them."
        )
    return numbers


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        return None
