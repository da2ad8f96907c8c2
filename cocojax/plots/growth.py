"""The scores against the horizon. Bars are 95% intervals of the mean over seeds."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from cocojax.comparison.growth import growth_rates
from cocojax.comparison.rows import METRICS
from cocojax.comparison.summary import means
from cocojax.plots.canvas import AnyFigure, GivenAxes, Size, drawing
from cocojax.plots.shared import (
    COLOURS,
    legend_key,
    literal,
    narrowed,
    regret_label,
    span,
)

_PANELS_ACROSS = 4
_BAND = {"lw": 4, "alpha": 0.5, "zorder": 1}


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
    fits, scored = growth_rates(results), means(results)
    across = min(len(fits.frame), _PANELS_ACROSS)
    down = math.ceil(len(fits.frame) / across)
    runs = scored.groupby(["policy", "beta"], sort=False, dropna=False)
    with drawing(size, ax) as canvas:
        panels = canvas.panels(
            [(len(fits.frame), across)], (max(3 * across, 6), 0.9 + 2.5 * down), 0.75
        )
        for axes, (_, fit), (_, scores) in zip(panels, fits.frame.iterrows(), runs, strict=True):
            _draw_rates(axes, fit, scores)
        keys = [
            legend_key(
                regret_label(results), color=COLOURS[0], linestyle="-", marker="o", mfc=COLOURS[0]
            ),
            legend_key("CCV", color=COLOURS[2], linestyle="-", marker="s", mfc=COLOURS[2]),
            legend_key("another sum that is bounded", color=COLOURS[1], linestyle="-", **_BAND),
            legend_key("claimed slope", linestyle="--"),
            legend_key("negative", marker="o"),
        ]
        title = f"{literal(scored.adversary[0])}, with the fitted exponents"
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
    heading = literal(fit.policy) + span(pd.Series([fit.beta]), "beta") + " *" * bool(fit.unmet)
    lines = [", ".join(fitted[:2]), *fitted[2:]]
    axes.set_title(heading, fontsize=8, pad=5 + 9 * len(lines))
    axes.text(
        0.5, 1.02, "\n".join(lines), ha="center", va="bottom", fontsize=7, transform=axes.transAxes
    )
    axes.set(xscale="log", yscale="log" if axes.lines else "linear")
    axes.set(xlabel="horizon T", ylabel="size of the mean")
    ticks = horizons[:: math.ceil(len(horizons) * len(f"{horizons.max():g}") / 20)]
    axes.set_xticks(ticks, [f"{horizon:g}" for horizon in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.tick_params(which="both", labelsize=8)
    axes.grid(alpha=0.25)
