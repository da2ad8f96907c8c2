"""CSV that is safe to open in a spreadsheet."""

import functools
import re

import pandas as pd

# A cell that starts like a formula. In some locales a spreadsheet also starts a cell after a
# semicolon, tab or line break, even within quotes.
_FORMULA = re.compile(r"(^|[;\t\n])(?=[\s\"]*[-=+@＝＋－＠])")


def csv_text(frame: pd.DataFrame, header: bool = True) -> str:
    """`frame` as CSV, without its index. Text that looks like a formula gains an apostrophe."""
    escaped = functools.cache(_escaped)  # A label is repeated in many rows.
    words = frame.select_dtypes(exclude=["number", "bool"])
    words = words.map(lambda cell: escaped(cell) if isinstance(cell, str) else cell)
    frame = frame.assign(**{str(name): column for name, column in words.items()})
    return frame.rename(columns=_escaped).to_csv(index=False, header=header, lineterminator="\n")


def _escaped(value: object) -> object:
    if not isinstance(value, str):
        return value
    # A lone carriage return would be written without quotes, and so would end the row.
    return _FORMULA.sub(r"\1'", re.sub(r"\r\n?", "\n", value))
