"""Which row names the columns, where several could or where the names are numbers."""

import itertools
from collections.abc import Callable, Mapping

from cocojax.core.errors import InputError
from cocojax.tables import cells
from cocojax.tables.options import ReadingOptions, spelled
from cocojax.tables.rows import Row

# A first row of whole numbers looks like names if this many rows below it have none.
_TELLING_ROWS = 8


def names_among(
    source: str, rows: list[Row], over: Mapping[int, list[str]], options: ReadingOptions
) -> Row:
    """The one of several rows of words that is neither a title nor units.

    `over` has each row's cells above the numbers, by its line.
    """

    def stands_apart(row: Row) -> bool:
        following = (b.line - a.line for a, b in itertools.pairwise(rows) if a.line >= row.line)
        return any(gap > 1 for gap in following)

    def repeats(row: Row) -> bool:
        return len(set(over[row.line])) < len(over[row.line])

    if options.skip is not None and options.header:
        return rows[0]
    reasons: list[Callable[[Row], bool]] = [
        lambda row: row.is_comment,
        lambda row: row.length != rows[-1].length and len(row.cells) != len(rows[-1].cells),
        stands_apart,
        lambda row: ", " in row.text and row is not rows[-1] and ", " not in rows[-1].text,
        lambda row: row is not rows[0] and cells.are_units(over[row.line]),
        repeats,
    ]
    for is_no_header in reasons:
        rows = [row for row in rows if not is_no_header(row)] or rows
    if len(rows) > 1 and len(over[rows[0].line]) > 1 and not rows[0].is_comment:
        first, last = rows[0].line, rows[-1].line
        raise InputError(
            f"{source}, row {first}: either it or row {last} may name the columns. For row {first} "
            f"pass {spelled('header', True)} and {spelled('skip', first - 1)}; for row {last}, "
            f"{spelled('skip', last - 1)}."
        )
    return rows[-1]


def has_numeric_names(source: str, rows: list[Row], delimiter: str) -> bool:
    """Whether the first row, which has numbers, is marked as a header. A doubt is refused."""
    first, rest = rows[0], rows[1:]
    corner, labels = first.cell(0), [row.cell(0) for row in rest]
    start = int(not cells.is_value(corner))
    names = first.cells[start:]
    fits = rest and len(first.cells) >= len(rest[0].cells)
    if not (fits and names and all(names) and len(set(names)) == len(names)):
        return False
    if start and cells.is_index(labels) and not any(map(str.isdecimal, corner)):
        kinds = set(map(cells.label_kind, labels[:_TELLING_ROWS]))
        if cells.DATE in kinds or cells.names_an_index(corner) or not corner:
            return True
        if cells.WORD not in kinds:
            raise _doubt(source, first, 1, "its label is unlike those below")
    if first.is_quoted and delimiter not in "".join(names):
        quotes = first.text.count('"') - 2 * len(names)
        if all(row.text.count('"') <= quotes for row in rest):
            return True
    if (start and not cells.is_index(labels)) or not all(map(cells.is_whole, names)):
        return False
    if len(names) > 2 and names == [str(index) for index in range(len(names))]:  # From pandas.
        return True
    values = [cell for row in rest for cell in row.cells[start:] if cells.is_number(cell)]
    are_shares = all(cells.is_share(value) for value in values) and max(map(int, names)) > 1
    if (
        values
        and not any(map(cells.is_whole, values))
        and (len(rest) >= _TELLING_ROWS or are_shares)
    ):
        raise _doubt(source, first, start + 1, "the row holds whole numbers, unlike those below")
    return False


def _doubt(source: str, row: Row, column: int, reason: str) -> InputError:
    return InputError(
        f"{source}, row {row.line}, column {column}: {reason}, so it may be a header. Pass "
        f"{spelled('header', True)} or {spelled('header', False)}."
    )
