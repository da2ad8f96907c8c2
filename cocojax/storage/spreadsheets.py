"""CSV that is safe to open in a spreadsheet."""

import pandas as pd


def csv_text(frame: pd.DataFrame) -> str:
    """`frame` without its index. A name that would be taken for a formula gains an apostrophe."""
    words = frame.select_dtypes(exclude=["number", "bool"]).map(_inert)
    frame = frame.assign(**{str(name): column for name, column in words.items()})
    return frame.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _inert(value: object) -> object:
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
