"""How a file's numbers are written: with a decimal point, or a decimal comma."""

import collections
import itertools
import re

from cocojax.core.errors import InputError
from cocojax.tables import cells
from cocojax.tables.layout import Layout
from cocojax.tables.options import spelled
from cocojax.tables.rows import Row

_TELLING_MARKS = 200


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
            # Beside 950, say, 1,200 is more likely a thousand and two hundred.
            has_hundreds = any(re.fullmatch(r"[-+]?\d{2,3}", r.cell(c)) for r, c in places)
            if mark == ("," if delimiter == ";" else ".") and not (mark == "," and has_hundreds):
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
    above = max(filter(None, (layout.header, *layout.skipped[-1:])), default=None)  # By line.
    padded = any(re.match(r"0\d", row.cell(1)) for row in rows)
    if rows and (padded or len(rows) < len(layout.body) or (above and above.length == 1)):
        raise InputError(
            f"{source}, row {rows[0].line}, column 1: {','.join(rows[0].cells)!r} may be one "
            f"number or two cells. Pass {spelled('decimal', ',')} or {spelled('delimiter', ',')}."
        )
