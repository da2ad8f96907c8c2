"""Which columns are experts, which label the rows, and the DataFrame that results."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cocojax.core.errors import InputError, suggest
from cocojax.tables.cells import is_date, names_an_index
from cocojax.tables.dates import YEAR_NAMES, run_backwards
from cocojax.tables.options import Column, ReadingOptions, spelled

_UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+)?)?")
_CALENDAR = {
    "year": YEAR_NAMES,
    "month": "month|monat|mois|mes",
    "day": "day|tag|jour|día",
    "other": "quarter|week|hour|minute|second",
}
_SPAN = "(s|ms|us|µs|ns|sec|secs|seconds|min|minutes|h|hours|days)"
_CLOCK = re.compile(
    rf"(t|time|timestamp|clock|elapsed)([ _]?[ _(\[/]{_SPAN}[)\]]?)?", re.IGNORECASE
)
_MOST_LISTED = 8


@dataclasses.dataclass
class Columns:
    """The part that each of a table's columns plays. Here they count from 0, in messages from 1.

    Attributes:
        stated: The labels that the user named.
        drop: What the user left out, as it was given.
        notes: What else the description is to say.
    """

    source: str
    names: list[str] | None
    width: int
    experts: list[int]
    labels: list[int]
    stated: list[int]
    drop: tuple[Column, ...]
    notes: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(
        cls,
        source: str,
        names: list[str] | None,
        width: int,
        options: ReadingOptions,
        holds_labels: Callable[[int], bool] = lambda column: False,
    ) -> "Columns":
        """An unknown name in `drop` or `labels` is passed over: the other table may have it."""
        table = cls(source, names, width, [], [], [], options.drop or ())
        dropped, stated = (table._places(chosen or ()) for chosen in (options.drop, options.labels))
        stated = [c for c in stated if c not in dropped]
        kept = table._places(options.columns or (), strict=names is not None)
        free = [c for c in range(width) if c not in dropped and c not in stated]
        found = [c for c in free if c not in kept and holds_labels(c)]
        table.labels, table.stated = stated + found, stated
        table.experts = [c for c in kept or free if c not in dropped and c not in table.labels]
        if not table.experts:
            raise InputError(f"{source} has no column of numbers left. Keep at least one expert.")
        return table

    def place(self, column: int) -> str:
        name = self.names[column] if self.names else ""
        return f"column {column + 1}" + f" ({name!r})" * bool(name)

    def frame(
        self, values: pd.DataFrame, labels: dict[int, Any], index: Any = None
    ) -> pd.DataFrame:
        """The experts' `values`, indexed by the first column of `labels` that tells rows apart."""
        # A column of remarks on the right is not one of those.
        telling = (
            c
            for c in self.labels
            if c in self.stated or c < min(self.experts) or is_date(str(labels[c][0]))
        )
        candidates = [pd.Index(labels[c], name=self._name(c) or None) for c in telling]
        dated = self._dates(labels)
        self._check_order(labels, index)
        candidates = [
            i for i in (index, dated, *candidates) if i is not None and not counts_rows(i)
        ]
        names = [self._name(c) or f"column {c + 1}" for c in self.experts] if self.names else None
        frame = values.set_axis(candidates[0] if candidates else range(len(values)))
        frame = frame.set_axis(names or range(len(self.experts)), axis=1)
        frame.attrs["description"] = self._description(len(frame))
        return frame

    def without_numeric_labels(
        self, values: pd.DataFrame, labels: dict[int, Any], first_line: int | None
    ) -> pd.DataFrame:
        """Move columns that date or number the rows to `labels`. Only text has a `first_line`."""

        def move(column: int) -> pd.DataFrame:
            place = self.experts.index(column)
            numbers = values.iloc[:, place].to_numpy()
            self.labels.append(self.experts.pop(place))
            labels[column] = numbers.astype(np.int64) if _are_whole(numbers) else numbers.copy()
            kept = [p for p in range(values.shape[1]) if p != place]
            return values.iloc[:, 1:] if place == 0 else values.iloc[:, kept]

        for column in self._times(values)[: len(self.experts) - 1]:
            values = move(column)
        while len(self.experts) > 1 and self._numbers_rows(values, first_line):
            values = move(self.experts[0])
        return values

    def _times(self, values: pd.DataFrame) -> list[int]:
        """The columns that are a clock, a year, or two or more parts of a date."""
        clocks, parts = [], {}
        for place, column in enumerate(self.experts if self.names else ()):
            clock, part = _CLOCK.fullmatch(self._name(column)), self._calendar_part(column)
            if not (clock or part):
                continue
            numbers = values.iloc[:, place].to_numpy()
            steps = np.diff(numbers)
            if clock and steps.any() and (steps >= 0).all():
                is_even = place == 0 and len(steps) > 1 and np.allclose(steps, steps[0])
                clocks += [column] * bool(clock[2] or is_even)
            elif part and _are_whole(numbers):
                parts[column] = part == "year" and numbers.min() >= 1000
        return sorted(clocks + [c for c, is_year in parts.items() if is_year or len(parts) > 1])

    def _calendar_part(self, column: int) -> str | None:
        name = self._name(column)
        parts = (part for part, words in _CALENDAR.items() if re.fullmatch(words, name, re.I))
        return next(parts, None)

    def _dates(self, labels: dict[int, Any], **defaults: int) -> pd.Index | None:
        """The dates that a year, a month and a day make together."""
        parts: dict[Any, Any] = {self._calendar_part(c): values for c, values in labels.items()}
        parts = defaults | parts
        if parts.keys() != {"year", "month", "day"}:
            return None
        dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
        return None if dates.isna().any() else pd.Index(dates, name="date")

    def _check_order(self, labels: dict[int, Any], index: pd.Index | None) -> None:
        calendar = {c: labels[c] for c in labels if self._calendar_part(c) not in (None, "other")}
        each = [pd.Index(labels[c], name=self._name(c), copy=False) for c in self.labels]
        given = [i for i in (index, self._dates(calendar, day=1), *each) if i is not None]
        if (dates := run_backwards(given)) is None:
            return
        remedy = "table.reset_index(drop=True)"
        if dates is not index:
            left_out = [*self.drop, *(self._name(c) or c + 1 for c in sorted(self.labels))]
            remedy = spelled("drop", left_out if len(left_out) > 1 else left_out[0])
            remedy += " to the reader" * (index is not None)
        first, last = (str(dates[row]).removesuffix(" 00:00:00") for row in (0, -1))
        raise InputError(
            f"{self.source}: the dates run backwards, from {first} to {last}, but rounds are "
            "played from the top. Sort the rows with the oldest first, or to play them as they "
            f"stand leave out their labels: pass {remedy}."
        )

    def _numbers_rows(self, values: pd.DataFrame, first_line: int | None) -> bool:
        column, numbers = self.experts[0], values.iloc[:, 0].to_numpy()
        if self.names and not self._name(column):
            return True
        whole, steps = _are_whole(numbers), np.diff(numbers)
        rising = len(numbers) > 1 and (steps > 0).all()
        if names_an_index(name := self._name(column)):
            varies = len(name) > 1 and len(np.unique(numbers)) > 2
            if (rising and (whole or len(numbers) >= 10)) or (whole and varies):
                return True
        stands_out = len(numbers) >= 10 or (
            len(numbers) >= 3 and not _are_whole(values[:10].to_numpy())
        )
        if first_line is None or not (whole and rising and stands_out):
            return False
        if (steps == 1).all():
            return True
        raise InputError(
            f"{self.source}, row {first_line}, {self.place(column)}: the column holds rising whole "
            f"numbers, so it may label the rows. If so pass {spelled('labels', column + 1)}, and "
            f"if it is an expert {spelled('labels', [])}."
        )

    def _name(self, column: int) -> str:
        name = self.names[column] if self.names else ""
        return "" if _UNNAMED.fullmatch(name) else name

    def _places(self, chosen: Iterable[Column], strict: bool = False) -> list[int]:
        places = []
        for column in chosen:
            if named := [c for c, name in enumerate(self.names or ()) if name == column]:
                places += named
            elif str(column).isdecimal() and 1 <= int(column) <= self.width:
                places.append(int(column) - 1)
            elif strict:
                raise no_such_column(self.source, column, self.names or ())
        return list(dict.fromkeys(places))

    def _description(self, rows: int) -> str:
        aside = sorted(set(range(self.width)) - set(self.experts))
        listed = [self.place(column) for column in aside[:_MOST_LISTED]]
        listed += [f"{len(aside) - _MOST_LISTED} more"] * (len(aside) > _MOST_LISTED)
        size = f"{_counted(rows, 'row')} and {_counted(len(self.experts), 'expert')}"
        parts = [f"{self.source}: {size}{', named by the header' * bool(self.names)}."]
        return " ".join(parts + [f"Set aside: {', '.join(listed)}."] * bool(aside))


def no_such_column(source: str, column: Column, names: Sequence[str]) -> InputError:
    remedy = suggest(str(column), names[:200]) if names else "Give its number, counted from 1."
    return InputError(f"There is no column {column!r} in {source}. {remedy}")


def counts_rows(index: pd.Index) -> bool:
    """Whether it merely counts from 0 or 1, and so says nothing of which round a row is."""
    start = str(index[0]) if len(index) else "0"
    if start not in ("0", "1"):
        return False
    counted = pd.RangeIndex(int(start), int(start) + len(index))
    return index.equals(counted) or index.astype(str).equals(counted.astype(str))


def _are_whole(values: np.ndarray) -> bool:
    return bool((values[:100] % 1 == 0).all() and (values % 1 == 0).all() and values.max() < 2**63)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
