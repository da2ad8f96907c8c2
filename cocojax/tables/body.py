"""The rows of numbers in a text file. pandas reads plain stretches; the rest goes cell by cell."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cocojax.core.errors import InputError
from cocojax.tables import cells
from cocojax.tables.columns import Columns
from cocojax.tables.layout import Layout
from cocojax.tables.options import WHITESPACE, ReadingOptions, spelled
from cocojax.tables.rows import Row, line_start, split_rows

_BLOCK_BYTES, _PEEK_BYTES = 2**23, 2**16
# A table may end in up to this many rows of totals, means and the like.
_TOTALS = 5
# Before 3.1, pandas' default could be wrong in a number's last digits.
_EXACT: dict[str, Any] = {}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _EXACT = {"float_precision": "round_trip"}

Block = tuple[pd.DataFrame, dict[int, np.ndarray]]


class Body(NamedTuple):
    """The rows of `content` from offset `start`, and all that is needed to read them."""

    content: bytes
    start: int
    layout: Layout
    columns: Columns
    blank: list[int]
    delimiter: str
    decimal: str
    options: ReadingOptions

    def read(self) -> Block:
        if self.layout.width == 1:
            self._check_no_gap(self.start)
        blocks = [
            self.quickly(io.BytesIO(self.content[span])) or self._slowly(span)
            for span in _spans(self.content, self.start)
        ]
        labels = {c: np.concatenate([b[1][c] for b in blocks]) for c in self.columns.labels}
        return pd.concat([block[0] for block in blocks], ignore_index=True), labels

    def quickly(self, file: Path | io.BytesIO, skip: int = 0) -> Block | None:
        """By pandas, or None if anything in the file is out of the ordinary."""
        experts, width = self.columns.experts, self.layout.width
        others = sorted(set(range(width)) - set(experts))
        padded = (
            f"{self.delimiter} ".encode() in self.content[self.start : self.start + _PEEK_BYTES]
        )
        try:
            with warnings.catch_warnings(action="ignore"):  # Of mixed types, which show below.
                frame = pd.read_csv(
                    file,
                    sep=r"\s+" if self.delimiter == WHITESPACE else self.delimiter,
                    decimal=self.decimal,
                    header=None,
                    skiprows=skip,
                    dtype=dict.fromkeys(others, object) or None,
                    na_filter=False,
                    skipinitialspace=padded,
                    compression=None,
                    **_EXACT,
                )
        except (ValueError, OverflowError):
            return None
        if frame.shape[1] < width or any(t.kind not in "biuf" for t in frame.dtypes.iloc[experts]):
            return None
        values = frame[experts].astype(float)  # Copying it would take a third as long again.
        finite = all(np.isfinite(column.to_numpy()).all() for _, column in values.items())
        empty = frame[[*self.blank, *range(width, frame.shape[1])]] == ""
        may_be_short = width - 1 in others and (frame[width - 1] == "").any()
        if not finite or not empty.all(axis=None) or may_be_short:
            return None
        return values, {c: frame[c].to_numpy() for c in self.columns.labels}

    def _slowly(self, span: slice) -> Block:
        first_line, text = self.content.count(b"\n", 0, span.start) + 1, self.content[span].decode()
        rows = split_rows(self.columns.source, text, self.delimiter, first_line)
        body = [row for row in rows if not row.is_comment]
        values = pd.DataFrame(map(self._numbers, body), columns=self.columns.experts, dtype=float)
        labels = {c: np.array([row.cell(c) for row in body], object) for c in self.columns.labels}
        return values, labels

    def _numbers(self, row: Row) -> list[float]:
        source, width = self.columns.source, self.layout.width
        if any("\n" in cell and self.delimiter in cell for cell in row.cells):
            raise InputError(f"{source}, row {row.line}: a quote is not closed. Close it.")
        if len(row.cells) > width or row.length < width:
            raise InputError(
                f"{source}, row {row.line}: it has {row.length} columns, but the table has "
                f"{width}. Give every row the same number.{self._first_row_tip(row)}"
            )
        for column in self.blank:
            if row.cell(column):
                raise self._fault(self.layout.body[0], column)
        numbers = []
        for column in self.columns.experts:
            number = cells.to_number(row.cell(column), self.decimal, bool(self.options.decimal))
            if number is None or not math.isfinite(number):
                raise self._fault(row, column)
            numbers.append(number)
        return numbers

    def _fault(self, row: Row, column: int) -> InputError:
        cell, other = row.cell(column), "." if self.decimal == "," else ","
        fault = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        remedy = "Put a number there, remove the row, or leave the column out with "
        remedy += f"{spelled('drop', column + 1)}.{self._first_row_tip(row)}"
        if column == 0 and not cells.is_value(cell) and (last := self._rows_from(row)) <= _TOTALS:
            remedy = f"Put a number there, or if the row is a total pass {spelled('footer', last)}."
            remedy += self._first_row_tip(row)
        if cells.is_number(cell) and other in cell:
            remedy = f"Use one decimal mark throughout, and name it: {spelled('decimal', other)} "
            remedy += f"or {spelled('decimal', self.decimal)}."
        name = f" It is under {self.layout.names[column]!r}." if self.layout.names else ""
        return InputError(
            f"{self.columns.source}, row {row.line}, column {column + 1}: {fault}.{name} {remedy}"
        )

    def _rows_from(self, row: Row) -> int:
        return len(re.findall(rb"\d[^\n]*", self.content[line_start(self.content, row.line) :]))

    def _first_row_tip(self, row: Row) -> str:
        if row.line != self.layout.body[0].line or self.layout.header is not None:
            return ""
        return (
            f" If the row is a header pass {spelled('header', True)}, and if it is a title "
            f"{spelled('skip', row.line)}."
        )

    def _check_no_gap(self, start: int) -> None:
        """In a single column, a blank row cannot be told from a missing value."""
        gap = re.compile(rb'\n[ \t\r"]*\n').search(self.content, start)
        if gap and re.compile(rb"\d").search(self.content, gap.end()):
            line = self.content.count(b"\n", 0, gap.start()) + 2
            raise InputError(
                f"{self.columns.source}, row {line}, column 1: the cell is empty. Put a number "
                "there, or remove the row."
            )


def _spans(content: bytes, start: int) -> Iterator[slice]:
    """Blocks of whole rows. A line break within quotes does not end one."""
    while start < len(content):
        end = line_start(content, 2, start + _BLOCK_BYTES)
        if content.find(b'"', start, end) >= 0 and content.count(b'"', start, end) % 2:
            end = line_start(content, 2, content.find(b'"', end) + 1 or len(content))
        yield slice(start, end)
        start = end
