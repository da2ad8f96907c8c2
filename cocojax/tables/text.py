"""A table in delimited text: its top says how to read the rest."""

import math
import re
import warnings
from pathlib import Path

import pandas as pd

from cocojax.core.errors import InputError, RunWarning
from cocojax.tables import cells
from cocojax.tables.body import Block, Body
from cocojax.tables.columns import Columns
from cocojax.tables.decimals import check_commas, find_decimal
from cocojax.tables.files import with_line_feeds
from cocojax.tables.footer import (
    check_first_row,
    check_last_rows,
    count_notes,
    ends_in_a_total,
    last_rows,
)
from cocojax.tables.layout import Layout, find_layout
from cocojax.tables.options import WHITESPACE, ReadingOptions, spelled
from cocojax.tables.rows import Row, find_delimiter, line_start, split_rows, without_blank_end

_TOP_LINES, _TOP_BYTES, _LEAST_TOP_LINES = 300, 2**18, 12
_MOST_LINE_BYTES = 2**22
_LONE_RETURN = re.compile(rb"\r(?!\n|\Z)")


def read_text(source: str, content: bytes, options: ReadingOptions) -> tuple[Columns, pd.DataFrame]:
    """`content` is UTF-8."""
    if _LONE_RETURN.search(content[:_TOP_BYTES]):
        content = with_line_feeds(content)
    body = _survey(source, content, options)
    columns, footer = body.columns, options.footer or 0
    content = without_blank_end(content, body.start, body.delimiter)
    tail = last_rows(source, content, body.start, body.delimiter, footer)
    kept = len(tail) - count_notes(tail, columns.experts, body.layout.width) - footer
    if kept < 1:
        raise InputError(f"{source} has no round above its last {footer} rows. Lower footer.")
    if kept < len(tail):
        _pass_over(columns, tail[kept:], "footer", body.layout.width if not footer else None)
        content = content[: line_start(content, tail[kept].line)]
    body = body._replace(content=without_blank_end(content, body.start, body.delimiter))
    table = _table(body, body.read())
    if options.footer is None:
        check_last_rows(source, table, tail[kept - 1].line, bare=not body.columns.labels)
    return _finished(body, table)


def read_plain_text(
    path: Path, first_lines: bytes, options: ReadingOptions
) -> tuple[Columns, pd.DataFrame] | None:
    """Let pandas read a large file from the disk, on all cores. None if it needs `read_text`."""
    if _LONE_RETURN.search(first_lines) or first_lines.count(b"\n") < _TOP_LINES:
        return None
    body = _survey(str(path), first_lines, options)
    above = first_lines[: body.start].splitlines()
    # pandas would skip a quoted line break as one row, and pass over a gap in a single column.
    if body.layout.width == 1 or options.footer or any(line.count(b'"') % 2 for line in above):
        return None
    block = body.quickly(path, skip=len(above))
    if block is None:
        return None
    table = _table(body, block)
    if options.footer is None and ends_in_a_total(table, bare=not body.columns.labels):
        return None
    return _finished(body, table)


def _survey(source: str, content: bytes, options: ReadingOptions) -> Body:
    skip, delimiter = options.skip or 0, options.delimiter
    if stated := re.match(rb'"?sep=([^\w"\r\n])"?\r?\n', content):  # A line for Excel.
        skip, delimiter = max(skip, 1), delimiter or stated[1].decode()
    top = _top(source, content, line_start(content, skip + 1))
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
    start = line_start(content, layout.body[0].line)
    decimal = options.decimal or _decimal(content, start, layout, columns, delimiter)
    return Body(content, start, layout, columns, blank, delimiter, decimal, options)


def _table(body: Body, block: Block) -> pd.DataFrame:
    (values, labels), columns = block, body.columns
    if body.options.labels is None and body.options.columns is None:
        values = columns.without_numeric_labels(values, labels, body.layout.body[0].line)
    return columns.frame(values, labels)


def _finished(body: Body, table: pd.DataFrame) -> tuple[Columns, pd.DataFrame]:
    layout, columns, options = body.layout, body.columns, body.options
    if options.footer is None and options.header is not False:
        line = layout.body[0].line
        remedy = f"delete it, or pass {spelled('skip', line)} for all the lines up to there"
        check_first_row(columns.source, table, line, remedy)
    header = math.inf if layout.header is None else layout.header.line
    settled = options.header is not None and options.skip is not None
    width = None if settled else layout.width
    _pass_over(columns, [row for row in layout.skipped if row.line < header], "title", width)
    _pass_over(columns, [row for row in layout.skipped if row.line > header], "row of units", width)
    columns.notes += ["Decimal commas."] * (body.decimal == ",")
    table.attrs["description"] = " ".join([table.attrs["description"], *columns.notes])
    return columns, table


def _pass_over(columns: Columns, rows: list[Row], kind: str, width: int | None) -> None:
    """Note the rows in the description, and warn of any that fills the table's `width`."""
    if rows:
        lines = " to ".join(map(str, sorted({rows[0].line, rows[-1].line})))
        columns.notes.append(f"Skipped as a {kind}: row {lines}.")
    for row in rows if width else ():
        is_wide = row.length == width and sum(map(bool, row.cells)) >= min(2, row.length)
        is_remark = row.is_comment or (kind == "footer" and cells.is_note(row.cell(0)))
        if (is_wide or kind == "row of units") and not is_remark:
            warnings.warn(
                f"{columns.source}, row {row.line}: {', '.join(row.cells)[:60]!r} was skipped as a "
                f"{kind}. If that is wrong, say where the table is with header, skip and footer.",
                RunWarning,
                stacklevel=2,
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


def _top(source: str, content: bytes, start: int) -> str:
    """Enough lines from `start` to judge by."""
    first = re.compile(rb"\s*").match(content, start).end()  # type: ignore[union-attr]
    least, most = (line_start(content, n + 1, first) for n in (_LEAST_TOP_LINES, _TOP_LINES))
    top = content[start : max(least, min(most, line_start(content, 2, first + _TOP_BYTES)))]
    if max(map(len, top.split(b"\n"))) > _MOST_LINE_BYTES:
        raise InputError(
            f"{source} has a row of over {_MOST_LINE_BYTES // 2**20} MB. Put each round on a line "
            "of its own, or save so many experts as .npy."
        )
    return top.decode()
