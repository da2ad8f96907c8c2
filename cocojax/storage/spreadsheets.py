"""CSV that is safe to open in a spreadsheet."""

import re

import pandas as pd

# Where a cell may start: another locale's spreadsheet splits at these, even within quotes.
_FORMULA = re.compile(r"(^|[;\t\n])(?=[\s\"]*[-=+@＝＋－＠])")


def csv_text(frame: pd.DataFrame, header: bool = True) -> str:
    """`frame` without its index. A name that would be taken for a formula gains an apostrophe."""
    words = frame.select_dtypes(exclude=["number", "bool"]).map(_inert)
    frame = frame.assign(**{str(name): column for name, column in words.items()})
    return frame.rename(columns=_inert).to_csv(index=False, header=header, lineterminator="\n")


def _inert(value: object) -> object:
    if not isinstance(value, str):
        return value
    # A lone carriage return would be written without quotes, and so would end the row.
    return _FORMULA.sub(r"\1'", re.sub(r"\r\n?", "\n", value))
