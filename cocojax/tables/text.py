"""A table in delimited text. pandas reads the plain stretches, and the rest goes cell by cell."""

import io
import math
import re
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cocojax.configuration import available_cores
from cocojax.errors import InputError
from cocojax.tables import cells
from cocojax.tables.columns import Columns
from cocojax.tables.layout import Layout, check_commas, find_decimal, find_layout
from cocojax.tables.options import WHITESPACE, Options, spelled
from cocojax.tables.rows import Row, find_delimiter, split_rows

_TOP_LINES, _TOP_BYTES, _LEAST_TOP_LINES = 300, 2**18, 12
_BLOCK_BYTES = 2**23
_MOST_LINE_BYTES = 2**22
# Before 3.1, pandas' default could be wrong in a number's last digits.
_EXACT: dict[str, Any] = {}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _EXACT = {"float_precision": "round_trip"}

Block = tuple[np.ndarray, dict[int, np.ndarray]]


def read_text(source: str, content: bytes, options: Options) -> tuple[Columns, pd.DataFrame]:
    """`content` is UTF-8."""
    if re.search(rb"\r(?!\n|\Z)", content[:_TOP_BYTES]):
        content = re.sub(rb"\r*\n|\r", b"\n", content)
    skip, delimiter = options.skip or 0, options.delimiter
    if stated := re.match(rb'"?sep=([^\w"\r\n])"?\r?\n', content):  # A line for Excel.
        skip, delimiter = max(skip, 1), delimiter or stated[1].decode()
    top = _top(source, content, _line_start(content, skip + 1))
    delimiter = delimiter or find_delimiter(source, top)
    if delimiter == options.decimal == "," and not options.delimiter and '"' not in top:
        delimiter = WHITESPACE
    layout = find_layout(
        source, list(split_rows(source, top, delimiter, skip + 1)), delimiter, options
    )
    if delimiter == "," and not (options.delimiter or options.decimal):
        check_commas(source, layout)

    def is_blank(column: int) -> bool:
        named = layout.names is not None and layout.names[column]
        return not named and not any(layout.column(column)) and len(layout.body) > 1

    def holds_labels(column: int) -> bool:
        alone = len(layout.body) == 1 and column > 0 and layout.names is None
        return cells.are_labels(layout.column(column)) and not alone

    columns = Columns.of(
        source, layout.names, layout.width, options, lambda c: is_blank(c) or holds_labels(c)
    )
    blank = [c for c in columns.labels if c not in columns.stated and is_blank(c)]
    columns.labels = [c for c in columns.labels if c not in blank]
    start = _line_start(content, layout.body[0].line)
    decimal = options.decimal or _decimal(content, start, layout, columns, delimiter)
    parser = _Parser(content, layout, columns, blank, delimiter, decimal, options)
    values, labels = parser.read(start)
    if options.labels is None and options.columns is None:
        values = columns.without_numeric_labels(values, labels, layout.body[0].line)
    if layout.titles:
        lines = sorted({layout.titles[0].line, layout.titles[-1].line})
        columns.notes.append(f"Skipped as a title: row {' to '.join(map(str, lines))}.")
    columns.notes += ["Decimal commas."] * (decimal == ",")
    return columns, columns.frame(values, labels)


class _Parser(NamedTuple):
    content: bytes
    layout: Layout
    columns: Columns
    blank: list[int]
    delimiter: str
    decimal: str
    options: Options

    def read(self, start: int) -> Block:
        if self.layout.width == 1:
            self._check_no_gap(start)
        spans = list(_spans(self.content, start))
        # pandas warns of what it finds odd, and every such block is read again slowly.
        with (
            warnings.catch_warnings(action="ignore"),
            ThreadPoolExecutor(available_cores()) as pool,
        ):
            quick = list(pool.map(self._quickly, spans))
        blocks = [block or self._slowly(span) for block, span in zip(quick, spans, strict=True)]
        labels = {c: np.concatenate([b[1][c] for b in blocks]) for c in self.columns.labels}
        return np.concatenate([block[0] for block in blocks]), labels

    def _quickly(self, span: slice) -> Block | None:
        experts, width = self.columns.experts, self.layout.width
        others = sorted(set(range(width)) - set(experts))
        try:
            frame = pd.read_csv(
                io.BytesIO(self.content[span]),
                sep=r"\s+" if self.delimiter == WHITESPACE else self.delimiter,
                decimal=self.decimal,
                header=None,
                dtype=dict.fromkeys(others, object),
                na_filter=False,
                skipinitialspace=True,
                low_memory=False,
                **_EXACT,
            )
        except (ValueError, OverflowError):
            return None
        if frame.shape[1] < width or any(t.kind not in "iuf" for t in frame.dtypes.iloc[experts]):
            return None
        values = frame[experts].to_numpy(float)
        empty = frame[[*self.blank, *range(width, frame.shape[1])]] == ""
        may_be_short = width - 1 in others and (frame[width - 1] == "").any()
        if not np.isfinite(values).all() or not empty.all(axis=None) or may_be_short:
            return None
        return values, {c: frame[c].to_numpy() for c in self.columns.labels}

    def _slowly(self, span: slice) -> Block:
        first_line, text = self.content.count(b"\n", 0, span.start) + 1, self.content[span].decode()
        rows = split_rows(self.columns.source, text, self.delimiter, first_line)
        body = [row for row in rows if not row.is_comment]
        values = np.array([self._numbers(row) for row in body]).reshape(
            -1, len(self.columns.experts)
        )
        return values, {
            c: np.array([row.cell(c) for row in body], object) for c in self.columns.labels
        }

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
        if cells.is_number(cell) and other in cell:
            remedy = f"Use one decimal mark throughout, and name it: {spelled('decimal', other)} "
            remedy += f"or {spelled('decimal', self.decimal)}."
        name = f" It is under {self.layout.names[column]!r}." if self.layout.names else ""
        return InputError(
            f"{self.columns.source}, row {row.line}, column {column + 1}: {fault}.{name} {remedy}"
        )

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


def _decimal(content: bytes, start: int, layout: Layout, columns: Columns, delimiter: str) -> str:
    source, experts = columns.source, columns.experts
    found = find_decimal(source, layout.body, experts, delimiter)
    if found is None and delimiter != "," and (comma := content.find(b",", start)) > 0:
        later = content.rfind(b"\n", 0, comma) + 1  # The top has only whole numbers.
        text, line = _top(source, content, later), content.count(b"\n", 0, later) + 1
        found = find_decimal(
            source, list(split_rows(source, text, delimiter, line)), experts, delimiter
        )
    return found or "."


def _line_start(content: bytes, line: int, start: int = 0) -> int:
    """The offset of that line, counted from 1 at `start`, or else the end."""
    for _ in range(line - 1):
        if not (start := content.find(b"\n", start) + 1):
            return len(content)
    return start


def _top(source: str, content: bytes, start: int) -> str:
    """Enough lines from `start` to judge by."""
    first = re.compile(rb"\s*").match(content, start).end()  # type: ignore[union-attr]
    least, most = (_line_start(content, n + 1, first) for n in (_LEAST_TOP_LINES, _TOP_LINES))
    top = content[start : max(least, min(most, _line_start(content, 2, first + _TOP_BYTES)))]
    if max(map(len, top.split(b"\n"))) > _MOST_LINE_BYTES:
        raise InputError(
            f"{source} has a row of over {_MOST_LINE_BYTES // 2**20} MB. Put each round on a line "
            "of its own, or save so many experts as .npy."
        )
    return top.decode()


def _spans(content: bytes, start: int) -> Iterator[slice]:
    """Blocks of whole rows. A line break within quotes does not end one."""
    while start < len(content):
        end = _line_start(content, 2, start + _BLOCK_BYTES)
        if content.find(b'"', start, end) >= 0 and content.count(b'"', start, end) % 2:
            end = _line_start(content, 2, content.find(b'"', end) + 1 or len(content))
        yield slice(start, end)
        start = end
