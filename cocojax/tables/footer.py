"""What is no round: notes after them, which are passed over, and odd rows, which are refused."""

import itertools
import re

import numpy as np
import pandas as pd

from cocojax.core.errors import InputError
from cocojax.tables import cells
from cocojax.tables.options import spelled
from cocojax.tables.rows import Row, filled_end, split_rows

_TAIL_LINES = 50
_COMMENT = re.compile(rb'[ "]*#(?!\d)')
_TELLING_LABELS = 300
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average)\W*", re.IGNORECASE)
# A rounded total counts only if one would be matched by chance less often than this.
_CHANCE = 1e-3


def last_rows(source: str, content: bytes, start: int, delimiter: str, more: int) -> list[Row]:
    """The last rows after `start`, less comments. There are enough for `more` rows of totals."""
    begin, wanted, lines, quotes = len(content), _TAIL_LINES + 3 * more, 0, 0
    # A few more, if that starts within quotes.
    while begin > start and lines < wanted + _TAIL_LINES * (quotes % 2):
        end, filled = begin, filled_end(content, start, begin, delimiter)
        begin = max(content.rfind(b"\n", start, filled) + 1, start)
        quotes += content.count(b'"', begin, end)
        lines += not _COMMENT.match(content, begin)
    line = content.count(b"\n", 0, begin) + 1
    rows = split_rows(source, content[begin:].decode(), delimiter, line)
    return [row for row in rows if not row.is_comment]


def count_notes(rows: list[Row], experts: list[int], width: int) -> int:
    """How many of the last rows are remarks, such as a source, and no round with a cell amiss."""
    notes = 0
    for place in range(len(rows) - 1, 0, -1):
        row, start = rows[place], next(cell for cell in rows[place].cells if cell)
        is_full = all(cells.is_value(row.cell(column)) for column in experts)
        if is_full or cells.is_value(start) or cells.is_date(start):
            break
        only_words = not any(map(cells.is_value, row.cells))
        set_apart = row.length < width or row.line > rows[place - 1].line + 1
        if cells.is_note(start) or (only_words and (set_apart or len(start.split()) > 2)):
            notes = len(rows) - place
    return notes


def check_last_rows(source: str, table: pd.DataFrame, row: int, bare: bool) -> None:
    """Raise if the table, whose last row has that number, ends in what is no round."""
    if found := ends_in_a_total(table, bare):
        fault, count = found
        them = "it" if count == 1 else f"the last {count}"
        raise InputError(
            f"{source}, row {row}: the last row {fault}. To leave {them} out pass "
            f"{spelled('footer', count)}, and to play every row {spelled('footer', 0)}."
        )


def check_first_row(source: str, table: pd.DataFrame, row: int, remedy: str) -> None:
    """Raise if the first row, which has that number, has a label unlike those that follow."""
    first, *others = map(_text, table.index[:_TELLING_LABELS])
    kinds = set(map(cells.label_kind, others))
    if len(others) > 1 and len(kinds) == 1 and _breaks(cells.label_kind(first), *kinds):
        label = f"is labelled {first!r}" if first else "has no label"
        raise InputError(
            f"{source}, row {row}: the first row {label}, unlike a round. To leave it out "
            f"{remedy}, and to play every row pass {spelled('footer', 0)}."
        )


def ends_in_a_total(table: pd.DataFrame, bare: bool) -> tuple[str, int] | None:
    """Why it seems to, and in how many rows. With `bare`, a table with no labels may too."""
    labels = list(map(_text, table.index[-_TELLING_LABELS:]))
    kinds = list(map(cells.label_kind, labels))
    odd = len(list(itertools.takewhile(lambda kind: _breaks(kind, kinds[0]), reversed(kinds))))
    if (odd and len(set(kinds[:-odd])) == 1) or _TOTAL.fullmatch(labels[-1]):
        label = f"is labelled {labels[-1]!r}" if labels[-1] else "has no label"
        return f"{label}, unlike a round", max(odd, 1)
    if isinstance(table.index, pd.RangeIndex):
        could_be = bare
    else:
        could_be = kinds[-1] in (cells.WORD, cells.BLANK)
    summary = could_be and _summary(table)
    return (f"holds the {summary} of the others", 1) if summary else None


def _text(label: object) -> str:
    is_blank = label is None or label is pd.NaT or label is pd.NA or label != label
    return "" if is_blank else str(label)


def _breaks(kind: str, usual: str) -> bool:
    if usual in (cells.DATE, cells.NUMBER):
        return kind != usual
    return kind != usual != cells.BLANK and kind in (cells.WORD, cells.BLANK)


def _summary(table: pd.DataFrame) -> str | None:
    """Whether the last row is the sum or the mean of every column, and hardly by chance."""
    if len(table) < 3:
        return None
    last = table.iloc[-1].to_numpy(float)
    decimals = next((d for d in range(7) if np.array_equal(last, last.round(d))), 7)
    rounding = 0.5 * 10.0**-decimals
    for name, scale in {"sum": 1, "mean": len(table) - 1}.items():
        exact, chance, telling = True, 1.0, 0
        for index, value in enumerate(last):
            others = table.iloc[:-1, index].to_numpy(float)
            error = abs(others.sum() / scale - value)
            exact &= error <= 1e-6 * np.abs(others).max()
            if not exact and error > rounding * 1.01:
                break
            if (np.count_nonzero(others) > 1) if name == "sum" else np.ptp(others):
                telling += len(others) - 1
                chance *= min(1, 2 * rounding / (np.ptp(others) or abs(value) or rounding))
        else:
            if (exact and telling > 1) or chance < _CHANCE:
                return name
    return None
