"""A table in delimited text: its top says how to read the rest."""

import re
from pathlib import Path

import pandas as pd

from cocojax.errors import InputError
from cocojax.tables import cells
from cocojax.tables.body import Block, Body
from cocojax.tables.columns import Columns
from cocojax.tables.files import with_line_feeds
from cocojax.tables.layout import Layout, check_commas, find_decimal, find_layout
from cocojax.tables.options import WHITESPACE, Options
from cocojax.tables.rows import find_delimiter, line_start, split_rows

_TOP_LINES, _TOP_BYTES, _LEAST_TOP_LINES = 300, 2**18, 12
_MOST_LINE_BYTES = 2**22
_LONE_RETURN = re.compile(rb"\r(?!\n|\Z)")


def read_text(source: str, content: bytes, options: Options) -> tuple[Columns, pd.DataFrame]:
    """`content` is UTF-8."""
    if _LONE_RETURN.search(content[:_TOP_BYTES]):
        content = with_line_feeds(content)
    body = _survey(source, content, options)
    return _table(body, body.read())


def read_plain_text(
    path: Path, first_lines: bytes, options: Options
) -> tuple[Columns, pd.DataFrame] | None:
    """Let pandas read a large file from the disk, on all cores. None if it needs `read_text`."""
    if _LONE_RETURN.search(first_lines) or first_lines.count(b"\n") < _TOP_LINES:
        return None
    body = _survey(str(path), first_lines, options)
    above = first_lines[: body.start].splitlines()
    # pandas would skip a quoted line break as one row, and pass over a gap in a single column.
    if body.layout.width == 1 or any(line.count(b'"') % 2 for line in above):
        return None
    block = body.quickly(path, skip=len(above))
    return None if block is None else _table(body, block)


def _survey(source: str, content: bytes, options: Options) -> Body:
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


def _table(body: Body, block: Block) -> tuple[Columns, pd.DataFrame]:
    (values, labels), layout, columns = block, body.layout, body.columns
    if body.options.labels is None and body.options.columns is None:
        values = columns.without_numeric_labels(values, labels, layout.body[0].line)
    if layout.titles:
        lines = sorted({layout.titles[0].line, layout.titles[-1].line})
        columns.notes.append(f"Skipped as a title: row {' to '.join(map(str, lines))}.")
    columns.notes += ["Decimal commas."] * (body.decimal == ",")
    return columns, columns.frame(values, labels)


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
