"""What one cell of text is: a number, a label, or a number gone wrong."""

import re

_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<by>[.,'’ \xa0\u202f])\d{3}((?P=by)\d{3})*([.,]\d+)?")
_WHOLE = re.compile(r"[-+]?\d+")
_TIME = r"\d{1,2}:\d\d.*"
_DAY = (
    r"\d{1,4}(?P<by>[-/.]) ?\d{1,2}(?P=by) ?\d{1,4}\.?|\d{4}[-/ ]?[QWM]\d\d?"
    r"|\d{4}[-/]\d\d?|\d\d?/\d{4}"
    r"|\d{1,4}\.?[- ][^\W\d]{3,9}\.?[- ]\d{1,4}|[^\W\d]{3,9}\.? \d\d?, \d{4}|\d{4}年.*|\d+ days"
)
_DATE = re.compile(rf"({_DAY})(,?[ T]{_TIME})?|{_TIME}")
_NO_VALUE = re.compile(
    r"[-+]?(nan|inf|infinity)|n\.?/?a\.?|<na>|nat|null|none|missing|true|false|#[A-Z/0]+[!?]?",
    re.IGNORECASE,
)
# With a unit or a currency, as in "5 kg", "$3" and "EUR 0,5".
_QUANTITY = re.compile(r"\W*\d[\d.,]* ?\D{0,6}|\D{0,4}\d*[.,]\d[\d.,]*\D{0,6}")


def cleaned(cell: str) -> str:
    return cell.strip().strip("'").replace("−", "-")


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_PLAIN.fullmatch(cell := cleaned(cell)) or _GROUPED.fullmatch(cell))


def is_whole(cell: str) -> bool:
    """Whether it is written with digits alone."""
    return bool(_WHOLE.fullmatch(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell)) and not is_number(cell)


def is_value(cell: str) -> bool:
    """Whether it is a number, or stands for a missing one."""
    return is_number(cell) or bool(_NO_VALUE.fullmatch(cell))


def is_label(cell: str) -> bool:
    """
    >>> [is_label(cell) for cell in ("1.2.2020", "day 7", "5 kg", "12%", "N/A", "-")]
    [True, True, False, False, False, False]
    """
    has_letter = any(map(str.isalpha, cell))
    return is_date(cell) or (has_letter and not is_value(cell) and not _QUANTITY.fullmatch(cell))


def are_labels(column: list[str]) -> bool:
    """Whether none of those cells is a number, and most that are filled are labels."""
    filled = [cell for cell in column if cell]
    return not any(map(is_number, filled)) and 2 * sum(map(is_label, filled)) > len(filled)


def may_be_grouped(cell: str) -> bool:
    """Whether its one mark could set off thousands, as in 1,234."""
    return bool(_PLAIN.fullmatch(cell := cleaned(cell)) and _GROUPED.fullmatch(cell))


def decimal_mark(cell: str) -> str:
    """The one that a number shows beyond doubt, or ""."""
    marks = re.findall("[.,]", cell)
    if not marks or not is_number(cell) or may_be_grouped(cell):
        return ""
    return marks[-1] if marks.count(marks[-1]) == 1 else {".": ",", ",": "."}[marks[-1]]


def to_number(cell: str, decimal: str, stated: bool) -> float | None:
    """Its value. A lone other mark sets off thousands only if the user `stated` the decimal one.

    >>> to_number("1.234,5", ",", False), [to_number("1.234", ",", s) for s in (False, True)]
    (1234.5, [None, 1234.0])
    """
    cell = cleaned(cell)
    grouped = _GROUPED.fullmatch(cell)
    if grouped and grouped["by"] != decimal and (stated or not may_be_grouped(cell)):
        cell = cell.replace(grouped["by"], "") if decimal_mark(cell) in ("", decimal) else cell
    if not _PLAIN.fullmatch(cell) or {".": ",", ",": "."}[decimal] in cell:
        return None
    return float(cell.replace(",", "."))
