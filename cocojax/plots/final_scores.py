"""The scores at the horizon, against β or another axis."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter, NullLocator

from cocojax.comparison.rows import METRICS, sampled_fields
from cocojax.comparison.summary import means
from cocojax.core.errors import InputError, suggest
from cocojax.plots.canvas import AnyFigure, GivenAxes, Size, drawing
from cocojax.plots.shared import (
    axis_label,
    dimension_of,
    literal,
    narrowed,
    regret_label,
    setting,
    style,
    swept_axis,
    violation_label,
)
from cocojax.sweeps.grid.axes import SAMPLE

_MOST_MARKED, _MOST_BARS = 16, 256
_LOG_RANGE = 30
# As a share of the narrowest axis that is drawn.
_ROOM_OF_A_DIGIT = 0.045


def scores(
    results: xr.Dataset,
    along: str | None = None,
    *,
    variables: str | Sequence[str] | None = None,
    size: Size = None,
    ax: GivenAxes = None,
) -> AnyFigure:
    """Regret and CCV against an axis, on one adversary. A policy that has no β is a flat line.

    Where no run has a regret, the cost takes its place. Bars are 95% intervals over seeds.

    Args:
        results: A sweep with one adversary and one value of every other axis.
        along: As in `frontier`. It may also be "adversary", if their names are numbers such as N.
        variables: What to draw in their place, each in a panel: any with one number for each run,
            such as "d_ccv_d_beta".
        size: As in `frontier`.
        ax: Your own axes, one for each panel.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> ds = cj.sweep(policy, adversary, 100, beta=[0.6, 0.9])
        >>> [axes.get_ylabel() for axes in plots.scores(ds).axes]
        ['regret', 'cumulative constraint violation']
    """
    along = swept_axis(results, along, of_adversaries=True)
    along = sampled_fields(results)[0] if along == SAMPLE and sampled_fields(results) else along
    results = narrowed(results, keep=["policy", dimension := dimension_of(results, along)])
    names = _checked(results, variables)
    frame = means(results, names)
    frame[along] = frame[along].astype(float)
    names = names or ["cost" if frame.regret.isna().all() else "regret", "ccv"]
    across = min(len(names), 3)
    with drawing(size, ax) as canvas:
        screen = 2 + 4.5 * across, 4.2 * -(-len(names) // across)
        panels = canvas.panels([(len(names), across)], screen)
        titles = {"regret": regret_label(results), "ccv": violation_label(canvas.is_for_screen)}
        for axes, name in zip(panels, names, strict=True):
            for index, (policy, rows) in enumerate(frame.groupby("policy", sort=False)):
                line = style(index) | {"label": literal(policy)}
                # Other fields differ too, from one sample to the next.
                line |= {"linestyle": "none", "markersize": 3} if dimension != along else {}
                _draw_policy(axes, rows.sort_values(along), along, name, line)
            _set_ticks(axes, frame[along].dropna().unique(), may_be_log=along != "beta")
            axes.set(xlabel=axis_label(along), ylabel=titles.get(name) or _label(name))
            axes.grid(alpha=0.25)
        canvas.title(setting(results))
        canvas.legend(panels[0].get_legend_handles_labels()[0], beside=True)
    return canvas.figure


def _set_ticks(axes: Axes, values: np.ndarray, may_be_log: bool) -> None:
    """No more than there is room for. Sizes that double, say, are marked as they are."""
    if len(values) < 2:
        return
    if not (may_be_log and 0 < _LOG_RANGE * values.min() <= values.max()):
        whole = not (values % 1).any()
        digits = max(len(f"{value:.4g}") for value in (values.min(), values.max()))
        axes.xaxis.set_major_locator(
            MaxNLocator(5 if digits < 5 else 3, steps=[1, 2, 5, 10], integer=whole)
        )
        return
    axes.set_xscale("log")
    axes.xaxis.set_minor_formatter(NullFormatter())
    if len(values) <= _MOST_MARKED:
        logs = np.log(np.sort(values) / values.min()) / np.log(values.max() / values.min())
        ticks: list[float] = []
        last = -1.0
        for value, place in zip(np.sort(values), logs, strict=True):
            if place - last >= _ROOM_OF_A_DIGIT * (len(f"{value:g}") + 2):
                ticks, last = [*ticks, value], place
        axes.set_xticks(ticks, [f"{value:g}" for value in ticks])
        axes.xaxis.set_minor_locator(NullLocator())


def _checked(results: xr.Dataset, variables: str | Sequence[str] | None) -> list[str]:
    names = [variables] if isinstance(variables, str) else list(variables or ())
    for name in names:
        if name not in results.data_vars:
            guess = suggest(str(name), map(str, results.data_vars))
            raise InputError(f"The results have no variable {name!r}. {guess}")
        if further := [dim for dim in results[name].dims if dim not in results.cost.dims]:
            raise InputError(
                f"{name} has several numbers for each run. Choose one with "
                f"results.isel({further[0]}=...)."
            )
    return names


def _label(name: str) -> str:
    if not (gradient := re.fullmatch("d_(.+?)_d_(.+)", name)):
        return literal(name.replace("_", " "))
    return f"∂ {METRICS.get(gradient[1], gradient[1])} / ∂ {axis_label(gradient[2])}"


def _draw_policy(
    axes: Axes, rows: pd.DataFrame, along: str, name: str, line: dict[str, Any]
) -> None:
    mean, margin, colour = rows[name].to_numpy(), rows[f"{name}_margin"].to_numpy(), line["color"]
    if rows[along].isna().all():
        axes.axhline(mean[0], **line, clip_on=False)
        axes.axhspan(mean[0] - margin[0], mean[0] + margin[0], color=colour, alpha=0.2, lw=0)
        return
    every = 1 if line["linestyle"] == "none" else -(-len(rows) // _MOST_MARKED)
    axes.plot(rows[along], mean, markevery=every, **line)
    if len(rows) <= _MOST_BARS:
        axes.errorbar(rows[along], mean, margin, fmt="none", color=colour, alpha=0.4)
