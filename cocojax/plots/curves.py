"""Figures from the Datasets of `sweep`. Bands are 95% intervals of the mean over seeds."""

from collections.abc import Iterable

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from cocojax.comparison.statistics import mean_and_margin
from cocojax.plots.figure import Figure
from cocojax.plots.shared import COLOURS, DASHES, literal, narrowed

_CURVES = {"regret_curve": "regret", "ccv_curve": "cumulative constraint violation"}
_MOST_NAMES = 24


def comparison(results: xr.Dataset) -> Figure:
    """Regret and CCV over the rounds, and the mean weight on each expert, for each policy.

    Args:
        results: Those of one adversary and one β, with `Record(rounds=..., mean_action=True)`.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> record = cj.Record(rounds=[50, 100], mean_action=True)
        >>> ds = cj.sweep(policy, adversary, 100, seeds=2, record=record)
        >>> [axes.get_ylabel() for axes in plots.comparison(ds).axes]
        ['regret', 'cumulative constraint violation', 'mean weight']
    """
    results = narrowed(results, keep=["policy"], variables=[*_CURVES, "mean_action"])
    policies = results.policy.values
    figure = Figure(figsize=(max(11, 3 * len(policies)), 7))
    rows = figure.add_gridspec(2, 1, height_ratios=[4, 3])
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    curve_axes = top.subplots(1, 2)
    bar_axes = bottom.subplots(1, len(policies), sharey=True, squeeze=False)[0]
    for index, (policy, axes) in enumerate(zip(policies, bar_axes, strict=True)):
        cell, colour = results.isel(policy=index), COLOURS[index % len(COLOURS)]
        _draw_curves(curve_axes, cell, literal(policy), colour, index)
        _draw_weights(axes, cell, colour)
        axes.set_title(literal(policy))
    bar_axes[0].set_ylabel("mean weight")
    beta = results.beta.item()
    top.legend(
        *curve_axes[0].get_legend_handles_labels(),
        title=_caption(results) if np.isnan(beta) else f"β = {beta:g}; {_caption(results)}",
        loc="outside upper center",
        ncols=min(len(policies), 4),
        frameon=False,
    )
    return figure


def beta_sweep(results: xr.Dataset) -> Figure:
    """Regret and CCV over the rounds at each β, with a row for each policy.

    Args:
        results: Those of one adversary, with `Record(rounds=...)`.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> record = cj.Record(rounds=[50, 100])
        >>> ds = cj.sweep(policy, adversary, 100, beta=[0.6, 0.9], record=record)
        >>> [axes.get_ylabel() for axes in plots.beta_sweep(ds).axes]
        ['regret', 'cumulative constraint violation']
    """
    results = narrowed(results, keep=["policy", "beta"], variables=_CURVES)
    policies, betas = results.policy.values, results.beta.values
    figure = Figure(figsize=(11, 0.6 + 3.4 * len(policies)))
    grid = figure.subplots(len(policies), 2, squeeze=False)
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(betas)))
    for row, (policy, pair) in enumerate(zip(policies, grid, strict=True)):
        for index, (beta, colour) in enumerate(zip(betas, colours, strict=True)):
            _draw_curves(pair, results.isel(policy=row, beta=index), f"β = {beta:g}", colour, index)
        for axes in pair:
            axes.set_title(literal(policy))
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        title=_caption(results),
        loc="outside upper center",
        ncols=min(len(betas), 8),
        frameon=False,
    )
    return figure


def _caption(results: xr.Dataset) -> str:
    seeds = results.sizes["seed"]
    return (
        f"mean of {seeds} seeds, with 95% bands (which may be thinner than the lines)"
        if seeds > 1
        else "one seed"
    )


def _draw_curves(
    pair: Iterable[Axes], cell: xr.Dataset, label: str, colour: ColorType, index: int
) -> None:
    dashes = DASHES[index % len(DASHES)]  # Curves often coincide.
    for axes, (name, quantity) in zip(pair, _CURVES.items(), strict=True):
        mean, margin = mean_and_margin(cell[name])
        axes.plot(cell["round"], mean, dashes, color=colour, label=label, linewidth=1.6)
        axes.fill_between(
            cell["round"], mean - margin, mean + margin, color=colour, alpha=0.3, lw=0
        )
        axes.set(xlabel="round", ylabel=quantity)
        axes.grid(alpha=0.25)


def _draw_weights(axes: Axes, cell: xr.Dataset, colour: ColorType) -> None:
    mean, margin = mean_and_margin(cell.mean_action)
    axes.bar(cell.expert, mean, yerr=margin, color=colour)
    best = np.unique(cell.best_expert)
    if len(best) == 1 and best[0] >= 0:
        top = (best[0], mean.sel(expert=best[0]).item())
        line = {"arrowstyle": "-", "linewidth": 0.6}
        third = 3 * int((cell.expert < best[0]).sum()) // cell.sizes["expert"]
        side = ("left", "center", "right")[third]
        axes.annotate("", top, (best[0], 1.05), arrowprops=line)
        axes.text(best[0], 1.06, "best feasible", ha=side)
    axes.set(xlabel="expert", ylim=(0, 1.2))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if "expert_name" in cell.coords and any(cell.expert_name.values):
        shown = cell.isel(expert=slice(None, None, -(-cell.sizes["expert"] // _MOST_NAMES)))
        names = map(literal, shown.expert_name.values)
        axes.set_xticks(shown.expert, names, rotation=45, ha="right", rotation_mode="anchor")
