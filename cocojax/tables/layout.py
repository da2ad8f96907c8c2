"""Where the table lies in a text file, and how its numbers are written, judged by its top."""

import collections
import itertools
import re
from typing import NamedTuple

from cocojax.errors import InputError
from cocojax.tables import cells
from cocojax.tables.options import WHITESPACE, Options, spelled
from cocojax.tables.rows import Row

# So many rows without a whole number make a first row that has nothing else look like names.
_TELLING_ROWS = 8
_TELLING_MARKS = 200


class Layout(NamedTuple):
    """`names` is None without a header, and `body` has the first rows of numbers."""

    titles: list[Row]
    header: Row | None
    names: list[str] | None
    body: list[Row]
    width: int

    def column(self, index: int) -> list[str]:
        return [row.cell(index) for row in self.body]


def find_layout(source: str, rows: list[Row], delimiter: str, options: Options) -> Layout:
    kinds = {row.line: tuple(map(cells.is_value, row.cells)) for row in rows if not row.is_comment}
    counts = collections.Counter(kind for kind in reversed(kinds.values()) if any(kind))
    if not counts:
        raise _no_numbers(source, rows)
    typical = counts.most_common(1)[0][0]
    first = next(index for index, row in enumerate(rows) if kinds.get(row.line) == typical)
    below = [row for row in rows[first:] if not row.is_comment]

    header = None
    if options.header is not False:
        above = (row for row in reversed(rows[:first]) if _names_columns(row, typical, below))
        header = next(above, None)
    if header is not None:
        start = rows.index(header) + 1
    else:
        is_title = [_is_title(row, typical) for row in rows[:first]]
        start = len(list(itertools.takewhile(bool, is_title)))
        start = 0 if options.header is not None and options.skip is not None else start
        if options.header or (options.header is None and _has_numeric_names(source, rows[start:])):
            header, start = rows[start], start + 1
        elif start and options.header is None:
            _check_last_title(source, rows[start - 1], below, delimiter)
    body = [row for row in rows[start:] if not row.is_comment]
    if not body:
        raise _no_numbers(source, [])
    if header is None:
        return Layout(rows[:start], None, None, body, len(typical))
    # R and pandas leave out the index's name.
    missing = len(typical) - header.length
    names = [""] * missing * _has_index(below, missing) + header.cells
    width = max(len(names), len(typical))
    return Layout(rows[: start - 1], header, names + [""] * (width - len(names)), body, width)


def find_decimal(source: str, rows: list[Row], columns: list[int], delimiter: str) -> str | None:
    """The decimal mark of the numbers in those columns, or None if they have none."""
    places = [(row, column) for row in rows for column in columns]
    shown = filter(None, (cells.decimal_mark(row.cell(column)) for row, column in places))
    marks = collections.Counter(itertools.islice(shown, _TELLING_MARKS))
    if marks:
        return "," if marks[","] > marks["."] else "."
    for row, column in places:
        if cells.may_be_grouped(cell := row.cell(column)):
            mark = "," if "," in cell else "."
            if mark == ("," if delimiter == ";" else "."):
                return mark
            raise InputError(
                f"{source}, row {row.line}, column {column + 1}: {cell!r} may have decimals or "
                f"thousands. Pass {spelled('decimal', ',')} or {spelled('decimal', '.')}."
            )
    return None


def check_commas(source: str, layout: Layout) -> None:
    """Two comma-separated columns may be one column with decimal commas."""
    rows = [row for row in layout.body if row.length == 2 and cells.is_whole(row.cell(1))]
    if layout.width != 2 or any(row.length > 1 and row not in rows for row in layout.body):
        return
    above = layout.header or (layout.titles[-1] if layout.titles else None)
    padded = any(re.match(r"0\d", row.cell(1)) for row in rows)
    if rows and (padded or len(rows) < len(layout.body) or (above and above.length == 1)):
        raise InputError(
            f"{source}, row {rows[0].line}, column 1: {','.join(rows[0].cells)!r} may be one "
            f"number or two cells. Pass {spelled('decimal', ',')} or {spelled('delimiter', ',')}."
        )


def _names_columns(row: Row, typical: tuple[bool, ...], below: list[Row]) -> bool:
    """Whether it has words above most of the columns of numbers, and no number there."""
    missing = len(typical) - row.length
    if missing > 0 and not _has_index(below, missing):
        return False
    names = [""] * missing + row.cells
    names += [""] * (len(typical) - len(names))
    over = list(itertools.compress(names, typical))
    words = [name for name in over if name and not cells.is_value(name)]
    if any(map(cells.is_number, over)):
        # A name such as 7203 among others, under a corner that no row of data would have.
        has_corner = not typical[0] and cells.is_date(below[0].cell(0))
        has_corner = has_corner and missing == 0 and not cells.is_date(names[0])
        return all(over) and (has_corner or (not names[0] and _has_index(below, 1)))
    is_data = cells.is_date(row.cell(0)) and cells.is_date(below[0].cell(0))
    unnamed_index = not over[0] and _has_index(below, 1)
    fits = 2 * len(words) > len(over) - unnamed_index and any(map(cells.is_label, words))
    return fits and not is_data and (len(row.cells) <= len(typical) or not row.is_comment)


def _has_index(rows: list[Row], count: int) -> bool:
    """Whether the first `count` columns hold labels, or rising whole numbers."""

    def is_index(column: list[str]) -> bool:
        if len(column) > 1 and all(map(cells.is_whole, column)):
            return all(int(a) < int(b) for a, b in itertools.pairwise(column))
        return cells.are_labels(column)

    return count > 0 and all(is_index([row.cell(c) for row in rows]) for c in range(count))


def _is_title(row: Row, typical: tuple[bool, ...]) -> bool:
    """A row that may be a damaged one of data is no title: it is read, and so is refused."""
    start = next(cell for cell in row.cells if cell)
    if row.is_comment or (
        len(row.cells) == 1 < len(typical) and row.length == 1 and not cells.is_value(start)
    ):
        return True
    if cells.is_date(start) or not cells.is_label(start):
        return False
    has_values = any(map(cells.is_value, row.cells))
    return not has_values or (typical[0] and len(row.cells) != len(typical))


def _has_numeric_names(source: str, rows: list[Row]) -> bool:
    """pandas' default names, 0 to N − 1, are known. Other numbers that may be names are refused."""
    (first, *rest), start = rows, int(not cells.is_value(rows[0].cell(0)))
    names = first.cells[start:]
    if not (names and all(map(cells.is_whole, names)) and len(set(names)) == len(names)):
        return False
    if len(names) > 2 and names == [str(index) for index in range(len(names))]:
        return True
    if len(rest) >= _TELLING_ROWS and not any(
        cells.is_whole(c) for r in rest for c in r.cells[start:]
    ):
        raise InputError(
            f"{source}, row {first.line}, column {start + 1}: the row holds whole numbers, unlike "
            f"those below, so they may be names. Pass {spelled('header', True)} or "
            f"{spelled('header', False)}."
        )
    return False


def _check_last_title(source: str, row: Row, below: list[Row], delimiter: str) -> None:
    """A header that is one name short would pass for a title."""
    count, width = len(row.cells), len(below[0].cells)
    if count == width - 1 > 1 and delimiter != WHITESPACE and not row.is_comment:
        raise InputError(
            f"{source}, row {below[0].line}: it has {width} columns, but row {row.line} has "
            f"{count} names. Name every column, or if that row is a title pass "
            f"{spelled('skip', row.line)}."
        )


def _no_numbers(source: str, rows: list[Row]) -> InputError:
    for row in rows[1:] or rows:
        for column, cell in enumerate(row.cells, start=1):
            if re.search(r"\d", cell) and not cells.is_label(cell):
                return InputError(
                    f"{source}, row {row.line}, column {column}: {cell[:40]!r} is not a number, "
                    "and no other cell is. Write plain numbers, or say what separates them, as in "
                    f"{spelled('delimiter', ':')}."
                )
    return InputError(f"{source} is empty: it has no row of numbers. Give at least one round.")
