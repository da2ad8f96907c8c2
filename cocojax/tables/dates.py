"""Whether two columns of labels are the same dates, however each is spelt."""

import contextlib
import re
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

# Those that pandas does not guess: a short year, or none.
_SHORT_FORMS = ["%d-%b", "%d %b", "%b %d", "%b-%d", "%d-%b-%y", "%d %b %y", "%b-%y"]
_SHORT_FORMS += ["%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%m-%y", "%m-%d-%y"]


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


def _readings(labels: pd.Index) -> dict[str, pd.DatetimeIndex]:
    if isinstance(labels, pd.DatetimeIndex):
        return {"": labels}
    texts, found = labels.astype(str).str.strip(), {}
    with warnings.catch_warnings(action="ignore"):
        guesses = (guess_datetime_format(texts[0], dayfirst=first) for first in (False, True))
        for form in dict.fromkeys([*filter(None, guesses), *_SHORT_FORMS]):
            with contextlib.suppress(ValueError):
                if not re.match("%Y.?%d", form):
                    # With no year, a leap year lets 29 February through.
                    year = ("", "") if re.search("%[Yy]", form) else (" 2000", " %Y")
                    found[form] = pd.to_datetime(texts + year[0], format=form + year[1])
    return found
