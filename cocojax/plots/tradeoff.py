"""Regret against CCV for many policies. Bars are 95% intervals of the mean over seeds."""

import json
import math
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cocojax import policies
from cocojax.comparison.rows import OWN_POLICIES
from cocojax.comparison.summary import means
from cocojax.core.errors import InputError
from cocojax.plots.canvas import AnyFigure, GivenAxes, Size, drawing
from cocojax.plots.labels import Label, label_in_place
from cocojax.plots.shared import (
    axis_label,
    dimension_of,
    legend_key,
    literal,
    narrowed,
    regret_label,
    setting,
    span,
    style,
    swept_axis,
)
from cocojax.sweeps.grid.axes import SAMPLE
from cocojax.sweeps.store.claims import BUDGET

# Beyond this many policies, colours no longer tell them apart.
_FEW_POLICIES = 7
_OWN_COLOURS = ["#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00"]
_ON_THE_FRONT, _BEHIND = "0.15", "0.55"
_MOST_BARS, _MOST_NAMED = 256, 14
# An axis is linear if its middle half of the policies takes this share of it.
_LEAST_SPREAD = 0.15


def frontier(
    results: xr.Dataset, along: str | None = None, *, size: Size = None, ax: GivenAxes = None
) -> AnyFigure:
    """Regret against CCV, on one adversary: a curve for each policy that an axis moves.

    Lower and further left is better. A hollow marker means that an assumption is not met. Your own
    policies are drawn on top, and in a large field the rivals are grey. Those that no other beats
    on both scores are named in place. An axis is logarithmic if a few points would flatten it.

    Args:
        results: A sweep with one adversary and one value of every other axis.
        along: The axis that varies along a curve. By default β, or the only axis that varies.
            Samples are drawn as points.
        size: "one-column" or 1, which is 3.25 inches wide; "two-column" or 2, which is 6.75; or
            (width, height). Text is then 7 and 8 points. By default it is sized for a screen.
        ax: Your own axes, in place of `size`. Their figure is returned.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> ds = cj.sweep(policy, adversary, 100, beta=[0.6, 0.9])
        >>> plots.frontier(ds).axes[0].get_title()
        'PaperExperts, T = 100'
    """
    along = dimension_of(results, swept_axis(results, along))
    results = narrowed(results, keep=["policy", along])
    frame = _points(results, along)
    curves = {
        str(name): rows.sort_values(along) for name, rows in frame.groupby("policy", sort=False)
    }
    own, is_crowded = _own_policies(results), len(curves) > _FEW_POLICIES
    own = own if len(own) < len(curves) else []
    unbeaten = frame.policy[frame.on_front].astype(str).unique().tolist()
    named = list(dict.fromkeys([*own, *unbeaten]))[:_MOST_NAMED]
    with drawing(size, ax) as canvas:
        (axes,) = canvas.panels([(1, 1)], (10, 6), aspect=0.9 if is_crowded else 0.7)
        axes.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        ring = {"marker": "o", "markersize": 2.2 * matplotlib.rcParams["lines.markersize"]}
        lines, labels = {}, []
        for index, (name, curve) in enumerate(curves.items()):
            line = _look(index, name, own, is_crowded, name in unbeaten)
            ranges = "" if is_crowded or along == SAMPLE else span(curve[along], along)
            line["label"] = literal(curve.title.iloc[0]) + ranges
            lines[name] = _draw(axes, curve, line, None if along == SAMPLE else ring)
        for name in named if len(curves) > 1 else ():
            best = curves[name][curves[name].on_front]
            points = (best if len(best) else curves[name])[["ccv", "regret"]].dropna().to_numpy()
            text = literal(curves[name].title.iloc[0])
            labels += [Label(text, points, lines[name].get_color(), name in own)] * bool(
                len(points)
            )
        _set_scales(axes, frame)
        axes.set(xlabel="cumulative constraint violation", ylabel=regret_label(results))
        axes.set_title(setting(results))
        axes.grid(alpha=0.25)
        keys = []
        if along != SAMPLE and frame.policy.duplicated().any():
            largest = f"{axis_label(along)} = {frame[along].max():g}"
            keys += [
                legend_key(largest if is_crowded else f"the largest {axis_label(along)}", **ring)
            ]
        keys += [legend_key("outside its assumptions", marker="s")] * int(frame.unmet.any())
        listed = [line for name, line in lines.items() if not (is_crowded and name in named)]
        others = legend_key(f"{len(listed)} other policies", marker="o", color=_BEHIND, mfc=_BEHIND)
        canvas.legend(listed + keys, beside=True, shorter=[others, *keys] if is_crowded else None)
        label_in_place(axes, labels, frame[["ccv", "regret"]].dropna().to_numpy())
    return canvas.figure


def _points(results: xr.Dataset, along: str) -> pd.DataFrame:
    """The means, with each policy's `title`, and whether each point is `on_front`."""
    frame = means(results)
    if frame.regret.isna().all():
        raise InputError("No run has a regret. Sweep a feasible problem, with the comparator on.")
    frame["title"] = frame.policy.astype(str)
    if frame[BUDGET].nunique() > 1:  # Then a height means something else for each.
        has_one = frame.groupby("policy")[BUDGET].transform("nunique") == 1
        frame["title"] += frame[BUDGET].map(", budget {:g}".format).where(has_one, "")
    if along != "beta":  # A policy that the axis does not move is repeated along it.
        moved = frame.groupby("policy")[["regret", "ccv"]].transform("nunique").max(axis=1) > 1
        frame = frame.assign(**{along: frame[along].where(moved)})[
            moved | ~frame.policy.duplicated()
        ]
    # Equal points do not beat each other.
    distinct = frame[["ccv", "regret"]].dropna().drop_duplicates().sort_values(["ccv", "regret"])
    best = distinct[distinct.regret < distinct.regret.cummin().shift(fill_value=math.inf)]
    return frame.assign(
        on_front=pd.MultiIndex.from_frame(frame[["ccv", "regret"]]).isin(
            pd.MultiIndex.from_frame(best)
        )
    )


def _own_policies(results: xr.Dataset) -> list[str]:
    """The user's policies: those given to `compare`, or in a sweep those of their classes."""
    experiment = json.loads(results.attrs.get("experiment", "{}"))
    described = experiment.get("horizons", [experiment])[0].get("policies", {})
    own = [name for name, one in described.items() if one.get("class") not in policies.__all__]
    own = json.loads(results.attrs[OWN_POLICIES]) if OWN_POLICIES in results.attrs else own
    return [name for name in map(str, results.policy.values) if name in own]


def _look(
    index: int, name: str, own: list[str], is_crowded: bool, is_unbeaten: bool
) -> dict[str, Any]:
    size = matplotlib.rcParams["lines.markersize"]
    look = style(index) | {"markersize": size, "linewidth": 1.2, "zorder": 2}
    if is_crowded:
        colour = _ON_THE_FRONT if is_unbeaten else _BEHIND
        look |= {"color": colour, "linewidth": 0.8, "zorder": 2 + is_unbeaten}
    if name in own:
        look |= {"markersize": 1.5 * size, "linewidth": 2.0, "zorder": 5}
        if is_crowded:
            look["color"] = _OWN_COLOURS[own.index(name) % len(_OWN_COLOURS)]
    return look


def _draw(
    axes: Axes, curve: pd.DataFrame, line: dict[str, Any], ring: dict[str, Any] | None
) -> Line2D:
    """Points that are in order are joined, and the last has a `ring`."""
    shared = {"color": line["color"], "zorder": line["zorder"]}
    if len(curve) <= _MOST_BARS:
        across = np.array([np.minimum(curve.ccv_margin, curve.ccv), curve.ccv_margin])
        axes.errorbar(
            curve.ccv, curve.regret, curve.regret_margin, across, "none", alpha=0.4, **shared
        )
    else:
        line = line | {"markersize": line["markersize"] / 3}
    is_joined = ring is not None and len(curve) > 1
    line = line | {"linestyle": "-" if is_joined else "none"}
    face = "white" if curve.unmet.any() else line["color"]
    edge = max(0.8, line["linewidth"] * 0.8)
    (drawn,) = axes.plot(
        curve.ccv, curve.regret, markerfacecolor=face, markeredgewidth=edge, **line
    )
    if ring and is_joined:
        last = curve.iloc[-1]
        axes.plot(last.ccv, last.regret, fillstyle="none", markeredgewidth=0.6, **shared, **ring)
    return drawn


def _set_scales(axes: Axes, frame: pd.DataFrame) -> None:
    """Linear near zero, and logarithmic beyond, where the range calls for it."""
    if frame.ccv.max() > 100 * frame.ccv.min():  # A narrower range might get no ticks.
        least = max(frame.ccv[frame.ccv > 0].min(), frame.ccv.max() / 1e4)
        axes.set_xscale("symlog", linthresh=_decade(least), linscale=0.5)
    regrets = frame.groupby("policy").regret.median().dropna()
    low, high = regrets.quantile([0.25, 0.75])
    if len(regrets) > 3 and high - low < _LEAST_SPREAD * (frame.regret.max() - frame.regret.min()):
        usual, largest = regrets.abs().median(), frame.regret.abs().max()
        if largest > 5 * usual:
            axes.set_yscale("symlog", linthresh=_decade(max(usual, largest / 1e4)), linscale=1)
    axes.margins(0.08)
    axes.autoscale_view()


def _decade(value: float) -> float:
    return 10.0 ** math.floor(math.log10(value))
