"""The scores at the horizon, against β."""

from typing import Any

import xarray as xr

from cocojax.comparison.summary import summary
from cocojax.plots.figure import Figure
from cocojax.plots.shared import COLOURS, DASHES, MARKERS, literal, narrowed

_MOST_MARKED = 16


def scores(results: xr.Dataset) -> Figure:
    """Regret and CCV against β, on one adversary. A policy that has no β is a level line.

    Where no run has a regret, the cost takes its place. Bars are 95% intervals over seeds.

    Args:
        results: A sweep's, with one adversary and one value of any further axis.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> ds = cj.sweep(policy, adversary, 100, beta=[0.6, 0.9])
        >>> [axes.get_ylabel() for axes in plots.scores(ds).axes]
        ['regret', 'cumulative constraint violation']
    """
    frame = summary(narrowed(results, keep=["policy", "beta"])).frame
    first = "cost" if frame.regret.isna().all() else "regret"
    figure = Figure(figsize=(11, 4.2))
    pair = figure.subplots(1, 2)
    titles = {first: first, "ccv": "cumulative constraint violation"}
    for axes, (name, title) in zip(pair, titles.items(), strict=True):
        for index, (policy, rows) in enumerate(frame.groupby("policy", sort=False)):
            rows, colour = rows.sort_values("beta"), COLOURS[index % len(COLOURS)]
            mean, margin = rows[name].to_numpy(), rows[f"{name}_margin"].to_numpy()
            style: dict[str, Any] = {"color": colour, "linestyle": DASHES[index % len(DASHES)]}
            if rows.beta.isna().all():
                axes.axhline(mean[0], label=literal(policy), **style)
                axes.axhspan(
                    mean[0] - margin[0], mean[0] + margin[0], color=colour, alpha=0.2, lw=0
                )
                continue
            marker = MARKERS[index % len(MARKERS)] if len(rows) <= _MOST_MARKED else None
            axes.plot(rows.beta, mean, marker=marker, label=literal(policy), **style)
            axes.errorbar(rows.beta, mean, margin, fmt="none", color=colour, alpha=0.4)
        axes.set(xlabel="β", ylabel=title)
        axes.grid(alpha=0.25)
    figure.suptitle(f"{literal(frame.adversary[0])}, T = {results.horizon.item()}")
    figure.legend(*pair[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
