"""Means and intervals over seeds."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from cocojax.comparison.report import Report, interval
from cocojax.comparison.rounding import is_rounding
from cocojax.comparison.rows import METRICS, Results, label_cells, regret_cells, remarks, table
from cocojax.comparison.statistics import mean_and_margin


def summary(results: Results) -> Report:
    """The mean scores of a sweep, or of several, with their 95% intervals over seeds.

    Its remarks mark the policies that were played outside their assumptions, and failed runs.
    Regrets against different comparators get different columns. In `frame`, `comparator` and
    `comparator_budget` tell them apart, and a column such as `ccv_margin` is half an interval.
    A violation that is only rounding is printed as 0, and is in `frame` as it was counted.

    Args:
        results: The Dataset of a sweep, or a list or dict of them.

    Examples:
        >>> import cocojax as cj
        >>> table = cj.adversaries.Table([[0.2, 0.6]], [[1.0, 0.0]])
        >>> cj.summary(cj.sweep(cj.policies.LyapunovHedge(), table))
        adversary  policy         β     regret   CCV     signed sum  squared sum  bounds  remarks
        Table      LyapunovHedge  0.75  −0.2000  0.5000  0.5000      0.2500       CCV
    """
    frame, rounding = _measured(results, ())
    cells = label_cells(frame)
    for name, title in METRICS.items():
        texts = list(map(interval, frame[name], frame[f"{name}_margin"]))
        if name != "regret":
            texts = ["0" if tiny else x for x, tiny in zip(texts, rounding[name], strict=True)]
        cells |= regret_cells(frame, texts) if name == "regret" else {title: texts}
    cells["bounds"] = [METRICS.get(metric, "") for metric in frame.bounded_metric]
    return Report(frame, pd.DataFrame(cells | {"remarks": remarks(frame)}))


def means(results: Results, further: Sequence[str] = ()) -> pd.DataFrame:
    """What a figure shows: each score and further variable, with its margin. Rounding is 0."""
    frame, rounding = _measured(results, further)
    for name, tiny in rounding.items():
        frame.loc[tiny, [name, f"{name}_margin"]] *= 0
    return frame


def _measured(
    results: Results, further: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
    """The rows, and for each violation, in which of them it is only rounding."""
    violations = {name: f"{name} is rounding" for name in METRICS if name != "regret"}

    def columns(results: xr.Dataset) -> dict[str, xr.DataArray]:
        found, rounding = {}, is_rounding(results)
        for name in (*METRICS, "cost", *further):
            found[name], found[f"{name}_margin"] = mean_and_margin(results[name].astype(float))
        return found | {column: rounding[name] for name, column in violations.items()}

    frame = table(results, columns)
    return frame, {name: frame.pop(column) for name, column in violations.items()}
