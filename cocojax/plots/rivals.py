"""Figures that set many policies side by side. Bars are 95% intervals of the mean over seeds."""

import math
from typing import Any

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
from cocojax.plots.figure import Figure
from cocojax.plots.shared import COLOURS, MARKERS, literal, narrowed
from cocojax.sweeps.store.claims import BUDGET

_PANELS_ACROSS = 4
_BAND = {"lw": 4, "alpha": 0.5, "zorder": 1}


def frontier(results: xr.Dataset) -> Figure:
    """Regret against CCV, on one adversary: a curve over β for each policy that has one.

    Lower and further left is better. A hollow marker is outside the policy's assumptions.

    Args:
        results: A sweep's, with one adversary and one value of any further axis.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> ds = cj.sweep(policy, adversary, 100, beta=[0.6, 0.9])
        >>> plots.frontier(ds).axes[0].get_title()
        'PaperExperts, T = 100'
    """
    frame = summary(narrowed(results, keep=["policy", "beta"])).frame
    if frame.regret.isna().all():
        raise InputError("No run has a regret. Sweep a feasible problem, with the comparator on.")
    if frame[BUDGET].nunique() > 1:  # Then a height means something else for each.
        frame["policy"] = frame.policy.astype(str) + frame[BUDGET].map(", budget {:g}".format)
    figure = Figure(figsize=(10, 6))
    axes = figure.subplots()
    axes.axhline(0, color="0.6", linewidth=0.8)
    for index, (policy, curve) in enumerate(frame.groupby("policy", sort=False)):
        curve, colour = curve.sort_values("beta"), COLOURS[index % len(COLOURS)]
        across = np.array([np.minimum(curve.ccv_margin, curve.ccv), curve.ccv_margin])
        axes.errorbar(
            curve.ccv, curve.regret, curve.regret_margin, across, "none", color=colour, alpha=0.4
        )
        axes.plot(
            curve.ccv,
            curve.regret,
            marker=MARKERS[index % len(MARKERS)],
            markerfacecolor="white" if curve.unmet.any() else colour,
            linestyle="-" if len(curve) > 1 else "none",
            label=literal(policy) + _betas(curve.beta),
            color=colour,
            linewidth=1.2,
        )
        if len(curve) > 1:
            end = curve.iloc[-1]
            axes.plot(end.ccv, end.regret, "o", markersize=13, fillstyle="none", color=colour)
    if frame.ccv.max() > 100 * frame.ccv.min():  # A narrower range might get no ticks.
        # Linear near zero, and logarithmic over the three decades below the largest value.
        axes.set_xscale("symlog", linthresh=_decade(frame.ccv) / 1000, linscale=0.5)
    axes.set(xlabel="cumulative constraint violation", ylabel="regret")
    axes.set_title(f"{literal(frame.adversary[0])}, T = {results.horizon.item()}")
    axes.grid(alpha=0.25)
    keys = [_key("the largest β", marker="o", markersize=13)] * int(frame.policy.duplicated().any())
    keys += [_key("outside its assumptions", marker="s")] * int(frame.unmet.any())
    handles = axes.get_legend_handles_labels()[0] + keys
    figure.legend(handles=handles, loc="outside right center", frameon=False)
    return figure


def rates(results: xr.Dataset) -> Figure:
    """Regret and violation against T on log–log axes, with a panel for each policy and β.

    Dashes have the claimed slopes, and start from the first measurement. A negative score is drawn
    by its size, with a hollow marker.

    Args:
        results: Those of `sweep_horizons`, with one adversary.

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
    figure = Figure(figsize=(max(3 * across, 6), 0.9 + 2.5 * down))
    panels = figure.subplots(down, across, squeeze=False).ravel()
    runs = means.groupby(["policy", "beta"], sort=False, dropna=False)
    for axes, (_, fit), (_, scores) in zip(panels, fits.frame.iterrows(), runs, strict=False):
        _draw_rates(axes, fit, scores)
    for spare in panels[len(fits.frame) :]:
        spare.remove()
    keys = [
        _key("regret", color=COLOURS[0], linestyle="-"),
        _key("CCV", color=COLOURS[2], linestyle="-"),
        _key("another sum that is bounded", color=COLOURS[1], linestyle="-", **_BAND),
        _key("claimed slope", linestyle="--"),
        _key("negative", marker="o"),
    ]
    title = f"{literal(means.adversary[0])}, with the fitted exponents"
    title += "; * is outside its assumptions" * int(fits.frame.unmet.any())
    columns = 5 if across > 2 else 3
    figure.legend(
        handles=keys, title=title, loc="outside upper center", ncols=columns, frameon=False
    )
    figure.supxlabel("horizon T")
    figure.supylabel("size of the mean score")
    return figure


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
        style: dict[str, Any] = {"lw": 1.2} if name in ("regret", "ccv") else _BAND
        axes.plot(horizons, size, color=colour, **style)
        axes.errorbar(horizons, size, scores[f"{name}_margin"], fmt="none", color=colour, alpha=0.4)
        faces = np.where(scores[name] < 0, "white", colour)
        axes.scatter(horizons, size, 20, faces, edgecolors=colour, zorder=style.get("zorder", 3))
        if not note and not np.isnan(slope := claims.get(name, np.nan)):
            claimed = size[0] * (horizons / horizons[0]) ** slope
            axes.plot(horizons, claimed, "--", color=colour, linewidth=1)
    heading = literal(fit.policy) + _betas(pd.Series([fit.beta])) + " *" * bool(fit.unmet)
    axes.set_title(heading, fontsize=9, pad=14)
    axes.text(0.5, 1.02, ", ".join(fitted), ha="center", fontsize=7.5, transform=axes.transAxes)
    axes.set(xscale="log", yscale="log" if axes.lines else "linear")
    ticks = horizons[:: math.ceil(len(horizons) / 5)]
    axes.set_xticks(ticks, [f"{horizon:g}" for horizon in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.tick_params(which="both", labelsize=8)
    axes.grid(alpha=0.25)


def _betas(betas: pd.Series) -> str:
    if betas.isna().all():
        return ""
    return f", β = {betas.min():g}" + (f" to {betas.max():g}" if len(betas) > 1 else "")


def _decade(values: pd.Series) -> float:
    return 10.0 ** math.floor(math.log10(values.abs().max() or 1))


def _key(label: str, **style: object) -> Line2D:
    key = Line2D([], [], label=label, color="0.3", linestyle="none", markerfacecolor="white")
    key.set(**style)
    return key
