"""A table that is in memory already: an array or a DataFrame."""

import unicodedata
import warnings
from typing import Any

import numpy as np
import pandas as pd

from cocojax.core.errors import InputError, RunWarning
from cocojax.tables.cells import SPACES, are_labels, to_number
from cocojax.tables.columns import Columns, counts_rows
from cocojax.tables.footer import check_first_row, check_last_rows
from cocojax.tables.options import ReadingOptions, spelled

_TOP_ROWS = 300


def read_frame(source: str, table: Any, options: ReadingOptions) -> tuple[Columns, pd.DataFrame]:
    frame = _as_frame(source, table)
    frame, names = frame.iloc[: len(frame) - (options.footer or 0)], column_names(frame)
    if frame.empty:
        raise InputError(
            f"{source} has no round above its last {options.footer} rows. Lower footer."
        )

    def holds_labels(column: int) -> bool:
        top = frame.iloc[:_TOP_ROWS, column].dropna()
        return top.dtype.kind in "mM" or (top.dtype.kind == "O" and are_labels(list(map(str, top))))

    columns = Columns.of(source, names, frame.shape[1], options, holds_labels)
    values = pd.DataFrame(_numbers(frame, columns), copy=False)
    labels = {column: frame.iloc[:, column].to_numpy() for column in columns.labels}
    was_read = "description" in frame.attrs  # Its reader has settled which are experts.
    if options.labels is None and options.columns is None and not was_read:
        # What `reset_index` leaves is no column of the user's.
        was_index = names and names[0] == "index" and counts_rows(pd.Index(frame.iloc[:, 0]))
        before = columns.experts[bool(was_index) :]
        values = columns.without_numeric_labels(values, labels, first_line=None)
        if aside := [columns.place(column) for column in before if column not in columns.experts]:
            warnings.warn(
                f"{source}: {' and '.join(aside)} seems to label the rows, so it is not played. To "
                "agree, make it the index. To play it, pass read_table(table, labels=[]).",
                RunWarning,
                stacklevel=2,
            )
    found = columns.frame(values, labels, frame.index)
    if options.footer is None and not was_read:
        check_first_row(source, found, 1, "pass table.iloc[1:]")
        check_last_rows(source, found, len(found), bare=False)
    return columns, found


def column_names(frame: pd.DataFrame) -> list[str] | None:
    """None if they are pandas' default."""
    parts = (name if isinstance(name, tuple) else (name,) for name in frame.columns)
    names = [unicodedata.normalize("NFC", " ".join(map(str, name)).strip(SPACES)) for name in parts]
    return None if names == [str(index) for index in range(len(names))] else names


def _as_frame(source: str, table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame | pd.Series):
        try:
            table = table if np.ma.isMaskedArray(table) else np.asarray(table)
        except ValueError as error:
            raise InputError(f"{source} must be a rectangular array of numbers: {error}") from None
    if table.ndim not in (1, 2) or table.size == 0:
        raise InputError(
            f"{source} has shape {table.shape}. It needs a row for each round and a column for "
            "each expert, and may not be empty."
        )
    return table if isinstance(table, pd.DataFrame) else pd.DataFrame(table, copy=False)


def _numbers(frame: pd.DataFrame, columns: Columns) -> np.ndarray:
    chosen = frame.iloc[:, columns.experts]
    if all(dtype.kind in "biuf" for dtype in chosen.dtypes):
        single = all(dtype == np.float32 for dtype in chosen.dtypes)
        values = chosen.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
    else:
        values = chosen.astype(object).map(_number).to_numpy(float)
    if not (finite := np.isfinite(values)).all():
        row, place = map(int, np.unravel_index(finite.argmin(), values.shape))
        column = columns.experts[place]
        raise InputError(
            f"{columns.source}, row {row + 1}, {columns.place(column)}, counted from 1: "
            f"{str(chosen.iat[row, place])[:40]!r} is not a finite number. Put a number there, "
            f"remove the row, or leave the column out with {spelled('drop', column + 1)}."
        )
    return values


def _number(value: Any) -> float:
    try:
        return np.nan if np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError):
        number = to_number(str(value), ".", stated=False)
        return np.nan if number is None else number
