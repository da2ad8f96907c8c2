"""Means and intervals over seeds."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr

from cocojax.comparison.report import Report, interval
from cocojax.comparison.rows import METRICS, Results, label_cells, regret_cells, remarks, table
from cocojax.comparison.statistics import mean_and_margin


def summary(results: Results) -> Report:
    """The mean scores of a sweep, or of several, with their 95% intervals over seeds.

    Its remarks mark the policies that were played outside their assumptions, and failed runs.
    Regrets against different comparators get different columns. In `frame`, `comparator` and
    `comparator_budget` tell them apart, and a column such as `ccv_margin` is half an interval.

    Args:
        results: The Dataset of a sweep, or a list or dict of them.

    Examples:
        >>> import cocojax as cj
        >>> table = cj.adversaries.Table([[0.2, 0.6]], [[1.0, 0.0]])
        >>> cj.summary(cj.sweep(cj.policies.LyapunovHedge(), table))
        adversary  policy         β     regret   CCV     signed sum  squared sum  bounds  remarks
        Table      LyapunovHedge  0.75  −0.2000  0.5000  0.5000      0.2500       CCV
    """
    frame = means(results)
    cells = label_cells(frame)
    for name, title in METRICS.items():
        texts = list(map(interval, frame[name], frame[f"{name}_margin"]))
        cells |= regret_cells(frame, texts) if name == "regret" else {title: texts}
    cells["bounds"] = [METRICS.get(metric, "") for metric in frame.bounded_metric]
    return Report(frame, pd.DataFrame(cells | {"remarks": remarks(frame)}))


def means(results: Results, further: Sequence[str] = ()) -> pd.DataFrame:
    """The rows, with the mean and the margin of each score and of those further variables."""

    def columns(results: xr.Dataset) -> dict[str, xr.DataArray]:
        found = {}
        for name in (*METRICS, "cost", *further):
            found[name], found[f"{name}_margin"] = mean_and_margin(results[name].astype(float))
        return found

    return table(results, columns)
