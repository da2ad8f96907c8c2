"""Figures that set many policies side by side. Bars are 95% intervals of the mean over seeds."""

import math
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from cocojax.comparison.growth import growth_rates
from cocojax.comparison.rows import METRICS
from cocojax.comparison.summary import summary
from cocojax.errors import InputError
from cocojax.plots.canvas import AnyFigure, GivenAxes, Size, drawing
from cocojax.plots.shared import (
    COLOURS,
    axis_label,
    literal,
    narrowed,
    regret_label,
    setting,
    style,
    swept_axis,
)
from cocojax.sweeps.store.claims import BUDGET

_PANELS_ACROSS = 4
_BAND = {"lw": 4, "alpha": 0.5, "zorder": 1}


def frontier(
    results: xr.Dataset, along: str | None = None, *, size: Size = None, ax: GivenAxes = None
) -> AnyFigure:
    """Regret against CCV, on one adversary: a curve for each policy that an axis moves.

    Lower and further left is better. A hollow marker means that an assumption is not met.

    Args:
        results: A sweep with one adversary and one value of every other axis.
        along: The axis that varies along a curve. By default β, or the only axis that varies.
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
    along = swept_axis(results, along)
    results = narrowed(results, keep=["policy", along])
    frame = summary(results).frame
    if frame.regret.isna().all():
        raise InputError("No run has a regret. Sweep a feasible problem, with the comparator on.")
    budgets = frame.groupby("policy", sort=False)[BUDGET]
    if frame[BUDGET].nunique() > 1:  # Then a height means something else for each.
        labels = frame[BUDGET].map(", budget {:g}".format)
        frame["policy"] = frame.policy.astype(str) + labels.where(
            budgets.transform("nunique") == 1, ""
        )
    # A policy that the axis does not move is repeated along it.
    moved = frame.groupby("policy")[["regret", "ccv"]].transform("nunique").max(axis=1) > 1
    if along != "beta":
        frame = frame[moved | ~frame.policy.duplicated()].assign(
            **{along: frame[along].where(moved)}
        )
    with drawing(size, ax) as canvas:
        (axes,) = canvas.panels([(1, 1)], (10, 6), aspect=0.7)
        axes.axhline(0, color="0.6", linewidth=0.8)
        ring = {"marker": "o", "markersize": 2.2 * matplotlib.rcParams["lines.markersize"]}
        for index, (policy, curve) in enumerate(frame.groupby("policy", sort=False)):
            line = style(index) | {"label": literal(policy) + _span(curve[along], along)}
            _draw_front(axes, curve.sort_values(along), line, ring)
        if frame.ccv.max() > 100 * frame.ccv.min():  # A narrower range might get no ticks.
            # Linear near zero, and logarithmic over the three decades below the largest value.
            axes.set_xscale("symlog", linthresh=_decade(frame.ccv) / 1000, linscale=0.5)
        axes.set(xlabel="cumulative constraint violation", ylabel=regret_label(results))
        axes.set_title(setting(results))
        axes.grid(alpha=0.25)
        keys = [_key(f"the largest {axis_label(along)}", **ring)] * int(
            frame.policy.duplicated().any()
        )
        keys += [_key("outside its assumptions", marker="s")] * int(frame.unmet.any())
        canvas.legend(axes.get_legend_handles_labels()[0] + keys, beside=True)
    return canvas.figure


def _draw_front(
    axes: Axes, curve: pd.DataFrame, line: dict[str, Any], ring: dict[str, Any]
) -> None:
    colour, across = line["color"], [np.minimum(curve.ccv_margin, curve.ccv), curve.ccv_margin]
    axes.errorbar(
        curve.ccv,
        curve.regret,
        curve.regret_margin,
        np.array(across),
        "none",
        color=colour,
        alpha=0.4,
    )
    line = line | {"linestyle": "-" if len(curve) > 1 else "none"}
    face = "white" if curve.unmet.any() else colour
    axes.plot(curve.ccv, curve.regret, markerfacecolor=face, linewidth=1.2, **line)
    if len(curve) > 1:
        axes.plot(curve.ccv.iloc[-1], curve.regret.iloc[-1], fillstyle="none", color=colour, **ring)


def rates(results: xr.Dataset, *, size: Size = None, ax: GivenAxes = None) -> AnyFigure:
    """Regret and violation against T on log–log axes, with a panel for each policy and β.

    Dashes have the claimed slopes, and start from the first measurement. A negative score is drawn
    by its absolute value, with a hollow marker.

    Args:
        results: The Dataset of `sweep_horizons`, with one adversary.
        size: As in `frontier`.
        ax: Your own axes, one for each policy and β.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> ds = cj.sweep_horizons(policy, adversary, [50, 100], seeds=2)
        >>> plots.rates(ds).axes[0].get_title()
        'LyapunovHedge, β = 0.75'
    """
    results = narrowed(results, keep=["policy", "beta", "horizon"])
    fits, means = growth_rates(results), summary(results).frame
    across = min(len(fits.frame), _PANELS_ACROSS)
    down = math.ceil(len(fits.frame) / across)
    runs = means.groupby(["policy", "beta"], sort=False, dropna=False)
    with drawing(size, ax) as canvas:
        panels = canvas.panels(
            [(len(fits.frame), across)], (max(3 * across, 6), 0.9 + 2.5 * down), 0.75
        )
        for axes, (_, fit), (_, scores) in zip(panels, fits.frame.iterrows(), runs, strict=True):
            _draw_rates(axes, fit, scores)
        keys = [
            _key(
                regret_label(results), color=COLOURS[0], linestyle="-", marker="o", mfc=COLOURS[0]
            ),
            _key("CCV", color=COLOURS[2], linestyle="-", marker="s", mfc=COLOURS[2]),
            _key("another sum that is bounded", color=COLOURS[1], linestyle="-", **_BAND),
            _key("claimed slope", linestyle="--"),
            _key("negative", marker="o"),
        ]
        title = f"{literal(means.adversary[0])}, with the fitted exponents"
        separator = "; " if canvas.is_for_screen else ";\n"
        canvas.legend(
            keys, title + f"{separator}* is outside its assumptions" * int(fits.frame.unmet.any())
        )
    return canvas.figure


def _draw_rates(axes: Axes, fit: pd.Series, scores: pd.DataFrame) -> None:
    claims = {"regret": fit.claimed_regret, fit.bounded_metric: fit.claimed_violation}
    colours = {"regret": COLOURS[0], "ccv": COLOURS[2]}
    colours.setdefault(fit.bounded_metric or "ccv", COLOURS[1])
    horizons, fitted = scores.horizon.to_numpy(), []
    for name, colour in colours.items():
        note = fit[f"{name}_note"]
        exponent = note.replace("not always positive", "not always > 0") or f"{fit[name]:z.2f}"
        fitted.append(f"{METRICS[name]} {exponent}")
        if note in ("zero", "unknown"):
            continue
        size = scores[name].abs().replace(0, np.nan).to_numpy()
        # The other sum may equal the CCV, and then shows as a band behind it.
        line: dict[str, Any] = {"lw": 1.2} if name in ("regret", "ccv") else _BAND
        axes.plot(horizons, size, color=colour, **line)
        axes.errorbar(horizons, size, scores[f"{name}_margin"], fmt="none", color=colour, alpha=0.4)
        faces = np.where(scores[name] < 0, "white", colour)
        marker = {"regret": "o", "ccv": "s"}.get(name, "^")
        axes.scatter(
            horizons,
            size,
            20,
            faces,
            marker=marker,
            edgecolors=colour,
            zorder=line.get("zorder", 3),
        )
        if not note and not np.isnan(slope := claims.get(name, np.nan)):
            claimed = size[0] * (horizons / horizons[0]) ** slope
            axes.plot(horizons, claimed, "--", color=colour, linewidth=1)
    heading = literal(fit.policy) + _span(pd.Series([fit.beta]), "beta") + " *" * bool(fit.unmet)
    lines = [", ".join(fitted[:2]), *fitted[2:]]
    axes.set_title(heading, fontsize=8, pad=5 + 9 * len(lines))
    axes.text(
        0.5, 1.02, "\n".join(lines), ha="center", va="bottom", fontsize=7, transform=axes.transAxes
    )
    axes.set(xscale="log", yscale="log" if axes.lines else "linear")
    axes.set(xlabel="horizon T", ylabel="size of the mean")
    ticks = horizons[:: math.ceil(len(horizons) / 5)]
    axes.set_xticks(ticks, [f"{horizon:g}" for horizon in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.tick_params(which="both", labelsize=8)
    axes.grid(alpha=0.25)


def _span(values: pd.Series, name: str) -> str:
    if values.isna().all():
        return ""
    return f", {axis_label(name)} = {values.min():g}" + f" to {values.max():g}" * (len(values) > 1)


def _decade(values: pd.Series) -> float:
    return 10.0 ** math.floor(math.log10(values.abs().max() or 1))


def _key(label: str, **look: object) -> Line2D:
    key = Line2D([], [], label=label, color="0.3", linestyle="none", markerfacecolor="white")
    key.set(**look)
    return key
