"""What one cell of text is: a number, a label, or a number gone wrong."""

import itertools
import re
from decimal import Decimal

_PLAIN = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<by>[.,'’ \xa0\u202f])\d{3}((?P=by)\d{3})*([.,]\d+)?")
_WHOLE = re.compile(r"[-+]?\d+")
_TIME = r"\d{1,2}:\d\d.*"
_MONTH = r"(?i:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[^\W\d]{0,6}\.?"
_DAY = (
    r"\d{1,4}(?P<by>[-/.]) ?\d{1,2}(?P=by) ?\d{1,4}\.?|\d{4}[-/ ]?[QWM]\d\d?"
    r"|\d{4}[-/]\d\d?|\d\d?/\d{4}"
    r"|\d{1,4}\.?[- ][^\W\d]{3,9}\.?[- ]\d{1,4}|[^\W\d]{3,9}\.? \d\d?, \d{4}|\d{4}年.*|\d+ days"
    rf"|\d\d?\.?[- ]{_MONTH}|{_MONTH}[- ]\d{{1,4}}"
)
_DATE = re.compile(rf"({_DAY})(,?[ T]{_TIME})?|{_TIME}")
_NO_VALUE = re.compile(
    r"[-+]?(nan|inf|infinity)|n\.?/?a\.?|<na>|nat|null|none|missing|#[A-Z/0]+[!?]?",
    re.IGNORECASE,
)
# With a unit or a currency, as in "5 kg", "$3" and "EUR 0,5".
_QUANTITY = re.compile(r"\W*\d[\d.,]* ?\D{0,6}|\D{0,4}\d*[.,]\d[\d.,]*\D{0,6}")
_TRUTHS = {"true": "1", "false": "0"}
_NOTE = re.compile(r"[*†(]|[^\W\d][^\d:：,;|\t]*(:(\s|$)|：)")
_UNIT = re.compile(
    r"[\[(].*[\])]|[-%€$£¥]?|°?[A-Za-z]|[A-Z]{3}|([kMGTmµun]?(g|m|s|l|W|Wh|V|A|J|B|Hz|Pa)|min|h|t)[23²³]?"
    r"|.{1,4}/.{1,4}|(sec|second|minute|hour|day|percent|unit|count)s?"
)
_INDEX_NAME = re.compile(
    r"index|idx|id|row|round|step|iter(ation)?|period|epoch|time(stamp)?|date(time)?|day|week"
    r"|month|year|t|n|no\.?",
    re.IGNORECASE,
)
# What Python counts as space, less the control characters that may be all of a name.
SPACES = "".join(
    c for c in map(chr, range(0x3001)) if c.isspace() and c not in "\x1c\x1d\x1e\x1f\x85"
)

DATE, NUMBER, NUMBERED, WORD, BLANK = "date", "number", "numbered", "word", "blank"


def cleaned(cell: str) -> str:
    """A number's digits, without what a spreadsheet puts around them."""
    cell = cell.strip().strip("'").replace("−", "-").replace("．", ".").removesuffix("%").rstrip()
    return _TRUTHS.get(cell.lower(), cell)


def is_number(cell: str) -> bool:
    """With either decimal mark. Percentages, True and False count."""
    return bool(_PLAIN.fullmatch(cell := cleaned(cell)) or _GROUPED.fullmatch(cell))


def is_share(cell: str) -> bool:
    """Whether a number is between −1 and 1."""
    return bool(re.match(r"[-+]?0?[.,]", cell))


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


def is_index(column: list[str]) -> bool:
    """Whether it holds labels, or rising whole numbers."""
    if len(column) > 1 and all(map(is_whole, column)):
        return all(int(a) < int(b) for a, b in itertools.pairwise(column))
    return are_labels(column)


def names_an_index(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name))


def label_kind(label: str) -> str:
    """
    >>> [label_kind(label) for label in ("5-Jan", "7", "run 7", "Summe", "")]
    ['date', 'number', 'numbered', 'word', 'blank']
    """
    if is_date(label) or is_number(label):
        return DATE if is_date(label) else NUMBER
    return NUMBERED if any(map(str.isdecimal, label)) else WORD if label else BLANK


def is_note(cell: str) -> bool:
    """Whether it starts as a remark does: with "Source:", say, or a footnote's mark."""
    return bool(_NOTE.match(cell))


def are_units(row: list[str]) -> bool:
    """Whether all may be units, and they are not just letters or codes, which may be names too."""
    could_be_names = all(re.fullmatch("[A-Za-z]|[A-Z]{3}", cell) for cell in row)
    is_currency = len(row) == 1 and row[0] in ("EUR", "USD", "GBP", "CHF", "JPY")
    return all(map(_UNIT.fullmatch, row)) and (is_currency or not could_be_names)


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
    is_percentage, cell = cell.rstrip().endswith("%"), cleaned(cell)
    grouped = _GROUPED.fullmatch(cell)
    if grouped and grouped["by"] != decimal and (stated or not may_be_grouped(cell)):
        cell = cell.replace(grouped["by"], "") if decimal_mark(cell) in ("", decimal) else cell
    if not _PLAIN.fullmatch(cell) or {".": ",", ",": "."}[decimal] in cell:
        return None
    number = cell.replace(",", ".")
    return float(Decimal(number).scaleb(-2)) if is_percentage else float(number)
