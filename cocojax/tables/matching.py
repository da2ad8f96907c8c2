"""Lining the table of constraints up with that of costs."""

import collections
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from cocojax.core.errors import InputError
from cocojax.tables.columns import counts_rows
from cocojax.tables.dates import agreement
from cocojax.tables.frames import column_names
from cocojax.tables.options import spelled

_BY_POSITION = f"To pair them as they stand, pass {spelled('match', 'position')} to the reader."


def matched(
    costs: pd.DataFrame, constraints: pd.DataFrame, sources: Sequence[str], by_name: bool = True
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both with the same labels and names, which are the costs' where those have any.

    A single row of constraints is repeated for every round.
    """
    if len(constraints) == 1 < len(costs):
        constraints = constraints.iloc[[0] * len(costs)].reset_index(drop=True)
        if "description" in constraints.attrs:
            constraints.attrs["description"] += " It is taken to hold in every round."
    ours, theirs = column_names(costs), column_names(constraints)
    numbered = [str(place) for place in range(costs.shape[1])]
    renumbered = costs.shape == constraints.shape and set(ours or theirs or ()) == set(numbered)
    if by_name and ((ours and theirs) or renumbered):
        constraints = constraints.iloc[:, _order(ours or numbered, theirs or numbered, sources)]
    if costs.shape != constraints.shape:
        raise InputError(
            f"{_size(sources[0], costs)}, but {_size(sources[1], constraints)}. Both need the same "
            f"rounds (rows) and experts (columns). To leave a column out, pass --drop (drop=...)."
        )
    labelled = [frame.index for frame in (costs, constraints) if not counts_rows(frame.index)]
    if by_name and len(labelled) == 2:
        _check_labels(labelled[0], labelled[1], sources)
    names = ours or column_names(constraints)
    index = labelled[0] if labelled else pd.RangeIndex(len(costs))
    columns = pd.Index(names) if names else pd.RangeIndex(costs.shape[1])
    costs, constraints = (f.set_axis(index).set_axis(columns, axis=1) for f in (costs, constraints))
    return costs, constraints


def _order(ours: list[str], theirs: list[str], sources: Sequence[str]) -> list[int]:
    if ours == theirs:
        return list(range(len(ours)))
    for names, others, (here, there) in ((ours, theirs, sources), (theirs, ours, sources[::-1])):
        known, (commonest, count) = set(others), collections.Counter(names).most_common(1)[0]
        if stray := [name for name in names if name not in known]:
            spare = next((f", which has {n!r}" for n in others if n not in set(names)), "")
            raise InputError(
                f"{here} has a column {stray[0]!r} that is not in {there}{spare}. Give the experts "
                f"the same names in both, or pass {spelled('drop', stray[0])}. {_BY_POSITION}"
            )
        if count > 1:
            raise InputError(
                f"{here} has {count} columns {commonest!r}. Rename them. {_BY_POSITION}"
            )
    places = {name: place for place, name in enumerate(theirs)}
    return [places[name] for name in ours]


def _check_labels(ours: pd.Index, theirs: pd.Index, sources: Sequence[str]) -> None:
    if ours.equals(theirs):
        return
    same_dates = None
    for row in np.flatnonzero(ours.to_numpy(object) != theirs.to_numpy(object)).tolist():
        if (label := _plain(ours[row])) == (other := _plain(theirs[row])):
            continue
        same_dates = agreement(ours, theirs) if same_dates is None else same_dates
        if row == 0 and same_dates.all():
            return
        if not same_dates[row]:
            raise InputError(
                f"Round {row + 1} is labelled {label!r} in {sources[0]}, but {other!r} in "
                f"{sources[1]}. Give both the same rows in the same order. {_BY_POSITION}"
            )


def _plain(label: object) -> str:
    """A date reads the same from a workbook, a DataFrame and ISO text."""
    return re.sub(r"(?<=\d)T(?=\d\d:)", " ", str(label).strip()).removesuffix(" 00:00:00")


def _size(source: str, frame: pd.DataFrame) -> str:
    header = " under a header" * bool(column_names(frame))
    return f"{source} has {frame.shape[0]} rows and {frame.shape[1]} columns{header}"
