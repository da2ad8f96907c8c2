"""Labels as dates, however they are spelt: whether two columns agree, and which way one runs."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from cocojax.tables.cells import is_number

# Those that pandas does not guess: a short year, or none.
_SHORT_FORMS = ["%d-%b", "%d %b", "%b %d", "%b-%d", "%d-%b-%y", "%d %b %y", "%b-%y"]
_SHORT_FORMS += ["%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%m-%y", "%m-%d-%y"]
# Further ones that matter only to the order.
_ORDER_FORMS = ["%y-%m-%d", "%y/%m/%d", "%y.%m.%d", "%m/%Y", "%b %Y", "%b-%Y", "%B %Y"]
YEAR_NAMES = "year|yr|jahr|année|año"
_DATE_NAMES = "date(time)?|timestamp|datum|fecha"
_SAMPLED_LABELS = 300


def agreement(ours: pd.Index, theirs: pd.Index) -> np.ndarray:
    """For each row, whether they are the same date, under the spellings that agree best."""
    best = np.zeros(len(ours), bool)
    readings, their_readings = _readings(ours), _readings(theirs)
    for form, dates in readings.items():
        for their_form, their_dates in their_readings.items():
            # If one spelling suits both files, 1/2 and 2/1 are different days.
            if form != their_form and form in their_readings and their_form in readings:
                continue
            same = dates == their_dates
            if not all(re.search("%[Yy]|^$", each) for each in (form, their_form)):
                same = (dates.month == their_dates.month) & (dates.day == their_dates.day)
            best = max(best, same, key=np.sum)
    return best


def run_backwards(columns: Sequence[pd.Index]) -> pd.Index | None:
    """A column whose dates go from newest to oldest, unless some reading has the rows in order."""

    def backwards(step: int) -> pd.Index | None:
        found = None
        for labels in columns:
            for times, is_whole in _times(labels[::step].append(labels[-1:])):
                # Without its full year, a date may seem to go back once, as at New Year.
                if times.is_monotonic_decreasing and times.nunique() > (1 if is_whole else 2):
                    found = labels if found is None else found
                elif times.is_monotonic_increasing and times.nunique() > 1:
                    return None
        return found

    # A sample clears most tables, however long they are.
    step = max(map(len, columns), default=0) // _SAMPLED_LABELS + 1
    return None if backwards(step) is None else backwards(1)


def _times(labels: pd.Index) -> Iterator[tuple[pd.Index, bool]]:
    """Each way to read the labels as times, and whether it has their full year."""
    if isinstance(labels, pd.MultiIndex):
        for level in range(labels.nlevels):
            yield from _times(labels.get_level_values(level))
        return
    texts, name = labels.dropna().astype(str).str.strip(), str(labels.name)
    texts = texts[texts != ""]
    if texts.empty or not re.search(r"\d", texts[0]):
        return
    if is_number(texts[0]):  # Only its name says that a number is a date.
        if re.fullmatch(f"{YEAR_NAMES}|{_DATE_NAMES}", name, re.IGNORECASE):
            numbers = pd.Index(pd.to_numeric(texts.to_series(), errors="coerce"))
            yield numbers, bool(re.fullmatch(r"\d{4}", texts[0]))
    elif texts.str.fullmatch(r"\d{4}[-/ ]?[QWM]\d\d?").all():
        parts = texts.str.extract(r"(\d+)\D+(\d+)").astype(int)
        yield pd.Index(100 * parts[0] + parts[1]), True
    else:
        # The days may run backwards though the hours within each do not.
        days = texts.str.replace(r",?[ T]\d\d?:\d\d.*", "", regex=True)
        for each in [texts] if days.equals(texts) else [texts, days]:
            for form, dates in _readings(each, _ORDER_FORMS).items():
                yield dates, "%Y" in form


def _readings(labels: pd.Index, more_forms: Sequence[str] = ()) -> dict[str, pd.DatetimeIndex]:
    if isinstance(labels, pd.DatetimeIndex):
        return {"": labels}
    texts, found = labels.astype(str).str.strip(), {}
    with warnings.catch_warnings(action="ignore"):
        guesses = (guess_datetime_format(texts[0], dayfirst=first) for first in (False, True))
        for form in dict.fromkeys([*filter(None, guesses), *_SHORT_FORMS, *more_forms]):
            with contextlib.suppress(ValueError):
                if not re.match("%Y.?%d", form):
                    # With no year, a leap year lets 29 February through.
                    year = ("", "") if re.search("%[Yy]", form) else (" 2000", " %Y")
                    found[form] = pd.to_datetime(texts + year[0], format=form + year[1])
    return found
