"""Where the table lies in a text file, judged by its top.

The commonest pattern of numbers and words is that of the rounds. Above them, a row of words as wide
as the table is its header, and a narrower one a title.
"""

import collections
import itertools
from typing import NamedTuple

from cocojax.core.errors import InputError
from cocojax.tables import cells
from cocojax.tables.header import has_numeric_names, names_among
from cocojax.tables.options import WHITESPACE, ReadingOptions, spelled
from cocojax.tables.rows import Row

# For each column, whether it holds numbers.
Pattern = tuple[bool, ...]


class Layout(NamedTuple):
    """`skipped` has the other rows above the numbers, and `body` the first rows of those."""

    skipped: list[Row]
    header: Row | None
    names: list[str] | None
    body: list[Row]
    width: int

    def column(self, index: int) -> list[str]:
        return [row.cell(index) for row in self.body]


def find_layout(source: str, rows: list[Row], delimiter: str, options: ReadingOptions) -> Layout:
    patterns = {
        row.line: tuple(map(cells.is_value, row.cells)) for row in rows if not row.is_comment
    }
    counted = [row for row in reversed(rows) if any(patterns.get(row.line, ()))]
    counted = [row for row in counted if not cells.is_note(row.cell(0))] or counted
    if not counted:
        raise _no_numbers(source, rows)
    pattern = collections.Counter(patterns[row.line] for row in counted).most_common(1)[0][0]
    first = next(index for index, row in enumerate(rows) if patterns.get(row.line) == pattern)
    below = [row for row in rows[first:] if patterns.get(row.line) == pattern]

    over = {row.line: _over_the_numbers(row, pattern, below) for row in rows[:first]}
    words = [row for row in rows[:first] if _are_words(over[row.line], row, below)]
    start = rows.index(words[-1]) + 1 if words else 0
    if words or options.header is None or options.skip is None:
        start += len(list(itertools.takewhile(lambda r: _is_title(r, pattern), rows[start:first])))
    body = [row for row in rows[start:] if not row.is_comment]

    header = None
    if words and options.header is not False:
        header = names_among(source, words, over, options)
    elif options.header or (options.header is None and has_numeric_names(source, body, delimiter)):
        header, *body = body
    elif start and options.header is None:
        _check_last_title(source, rows[start - 1], below[0], delimiter)
    if not body:
        raise _no_numbers(source, [])
    skipped = [row for row in rows[:start] if row is not header]
    if header is None:
        return Layout(skipped, None, None, body, len(pattern))
    names = _aligned(header, pattern, below) or header.cells
    width = max(len(names), len(pattern))
    return Layout(skipped, header, names + [""] * (width - len(names)), body, width)


def _aligned(row: Row, pattern: Pattern, below: list[Row]) -> list[str] | None:
    """Its cells by column, or None if it is too short. R and pandas leave out an index's name."""
    missing = max(len(pattern) - row.length, 0)
    if all(cells.is_index([row.cell(column) for row in below]) for column in range(missing)):
        return [""] * missing + row.cells + [""] * (len(pattern) - missing - len(row.cells))
    return None


def _over_the_numbers(row: Row, pattern: Pattern, below: list[Row]) -> list[str]:
    """Its cells above the columns of numbers, but for the blank above an index."""
    if row.is_comment and len(row.cells) > len(pattern):
        return []
    over = list(itertools.compress(_aligned(row, pattern, below) or (), pattern))
    blank_corner = pattern[0] and over[:1] == [""] and cells.is_index([r.cell(0) for r in below])
    return over[1:] if blank_corner and len(over) > 1 else over


def _are_words(over: list[str], row: Row, below: list[Row]) -> bool:
    """Whether most are filled, none is a number, and the row is not dated as a round is."""
    filled = [cell for cell in over if cell and not cells.is_value(cell)]
    is_dated = cells.is_date(row.cell(0)) and cells.is_date(below[0].cell(0))
    return 2 * len(filled) > len(over) and not any(map(cells.is_number, over)) and not is_dated


def _is_title(row: Row, pattern: Pattern) -> bool:
    """A row that may be a damaged round is no title: it is read, and so is refused."""
    start = next(cell for cell in row.cells if cell)
    if row.is_comment or (row.length == 1 < len(pattern) and not cells.is_value(start)):
        return True
    has_values = any(map(cells.is_value, row.cells))
    is_words = cells.is_label(start) and not cells.is_date(start)
    return is_words and (not has_values or (pattern[0] and len(row.cells) != len(pattern)))


def _check_last_title(source: str, row: Row, below: Row, delimiter: str) -> None:
    """A header that is one name short would pass for a title."""
    count, width = len(row.cells), len(below.cells)
    if count == width - 1 > 1 and delimiter != WHITESPACE and not row.is_comment:
        raise InputError(
            f"{source}, row {below.line}: it has {width} columns, but row {row.line} has "
            f"{count} names. Name every column, or if that row is a title pass "
            f"{spelled('skip', row.line)}."
        )


def _no_numbers(source: str, rows: list[Row]) -> InputError:
    for row in rows[1:] or rows:
        for column, cell in enumerate(row.cells, start=1):
            if any(map(str.isdecimal, cell)) and not cells.is_label(cell):
                return InputError(
                    f"{source}, row {row.line}, column {column}: {cell[:40]!r} is not a number, "
                    "and no other cell is. Write plain numbers, or say what separates them, as in "
                    f"{spelled('delimiter', ':')}."
                )
    return InputError(f"{source} is empty: it has no row of numbers. Give at least one.")
