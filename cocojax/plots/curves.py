"""Figures from the Datasets of `sweep`. Bands are 95% intervals of the mean over seeds."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from cocojax.comparison.rows import METRICS
from cocojax.comparison.statistics import mean_and_margin
from cocojax.core.errors import InputError
from cocojax.engine.outcome import SCORES, Outcome
from cocojax.plots.canvas import AnyFigure, Canvas, GivenAxes, Size, drawing
from cocojax.plots.shared import DASHES, literal, narrowed, regret_label, style, violation_label

_USUAL = ["regret", "ccv"]
_SUMS = "signed_violations_curve"
_MOST_NAMES = 24


def comparison(results: xr.Dataset, *, size: Size = None, ax: GivenAxes = None) -> AnyFigure:
    """Each policy's regret and CCV over the rounds, and its mean weights if those were recorded.

    Args:
        results: A sweep of one adversary and one β, with `Record(rounds=...)`.
        size: As in `frontier`.
        ax: Your own axes, two for the curves, and then one for each policy if you want its weights.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> record = cj.Record(rounds=[50, 100], mean_action=True)
        >>> ds = cj.sweep(policy, adversary, 100, seeds=2, record=record)
        >>> [axes.get_ylabel() for axes in plots.comparison(ds).axes]
        ['regret', 'cumulative constraint violation', 'mean weight']
    """
    count, results = len(_shown(results)), narrowed(results, keep=["policy"])
    policies, beta = results.policy.values, results.beta.item()
    with drawing(size, ax) as canvas:
        weighs = "expert" in results.get("mean_action", results.cost).dims and canvas.given != count
        groups = [(count, 2), (len(policies), len(policies))][: 1 + weighs]
        screen = (max(11, 3 * len(policies)), 7) if weighs else (11, 4.4)
        panels = canvas.panels(groups, screen)
        for index, policy in enumerate(policies):
            cell, line = results.isel(policy=index), _line(index, len(policies), literal(policy))
            _draw_scores(canvas, panels[:count], cell, line)
            if weighs:
                _draw_weights(panels[count + index], cell, line["color"])
                panels[count + index].set_title(literal(policy))
        for axes in panels[count:][: 1 if canvas.is_for_screen else None]:
            axes.set_ylabel("mean weight")
        caption = f"β = {beta:g}; " * (not np.isnan(beta)) + _caption(canvas, results)
        canvas.legend(panels[0].get_legend_handles_labels()[0], caption)
    return canvas.figure


def beta_sweep(results: xr.Dataset, *, size: Size = None, ax: GivenAxes = None) -> AnyFigure:
    """Regret and CCV over the rounds at each β, with a row for each policy.

    Args:
        results: A sweep of one adversary, with `Record(rounds=...)`.
        size: As in `frontier`.
        ax: Your own axes, two for each policy.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> record = cj.Record(rounds=[50, 100])
        >>> ds = cj.sweep(policy, adversary, 100, beta=[0.6, 0.9], record=record)
        >>> [axes.get_ylabel() for axes in plots.beta_sweep(ds).axes]
        ['regret', 'cumulative constraint violation']
    """
    count, results = len(_shown(results)), narrowed(results, keep=["policy", "beta"])
    policies, betas = results.policy.values, results.beta.values
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.7, len(betas)))
    with drawing(size, ax) as canvas:
        panels = canvas.panels(
            [(count * len(policies), count)], (1 + 5 * count, 0.6 + 3.4 * len(policies))
        )
        for row, policy in enumerate(policies):
            pair = panels[count * row : count * (row + 1)]
            for index, (beta, colour) in enumerate(zip(betas, colours, strict=True)):
                line = _line(index, len(betas), f"β = {beta:g}") | {"color": colour}
                _draw_scores(canvas, pair, results.isel(policy=row, beta=index), line)
            for axes in pair:
                axes.set_title(literal(policy))
        canvas.legend(panels[0].get_legend_handles_labels()[0], _caption(canvas, results))
    return canvas.figure


def violations(
    results: xr.Dataset | Outcome, *, size: Size = None, ax: GivenAxes = None
) -> AnyFigure:
    """Each constraint's signed sum over the rounds, with a line for each policy and β.

    Args:
        results: A sweep of one adversary, or one run's outcome, with `Record(rounds=...)`.
        size: As in `frontier`.
        ax: Your own axes, one for each constraint.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.NeelyYu2017(), cj.adversaries.FairClassification()
        >>> out = cj.simulate(policy, adversary, 50, record=cj.Record(rounds="all"))
        >>> [axes.get_title() for axes in plots.violations(out).axes]
        ['constraint 0', 'constraint 1']
    """
    results = _as_dataset(results) if isinstance(results, Outcome) else results
    results = narrowed(results, keep=["policy", "beta", "constraint"], variables=[_SUMS])
    cells, count = {}, results.sizes["constraint"]
    for policy, place in np.ndindex(results.sizes["policy"], results.sizes["beta"]):
        cell = results.isel(policy=policy, beta=place)
        swept = results.sizes["beta"] > 1 and not np.isnan(beta := cell.policy_beta.item())
        cells[literal(cell.policy.item()) + (f", β = {beta:g}" if swept else "")] = cell
    with drawing(size, ax) as canvas:
        panels = canvas.panels([(count, 3)], (min(1 + 5 * count, 12), 0.8 + 3.4 * -(-count // 3)))
        for place, axes in enumerate(panels):
            axes.axhline(0, color="0.6", linewidth=0.8)
            for index, (label, cell) in enumerate(cells.items()):
                line = _line(index, len(cells), label)
                _draw_curve(axes, cell[_SUMS].isel(constraint=place), "signed sum", line)
            axes.set_title(f"constraint {results.constraint.values[place]}" if count > 1 else "")
        if handles := panels[0].get_legend_handles_labels()[0]:
            canvas.legend(handles, _caption(canvas, results))
    return canvas.figure


def _as_dataset(outcome: Outcome) -> xr.Dataset:
    if outcome.curves is None or np.ndim(outcome.cost):
        raise InputError("Pass the outcome of one run, with record=Record(rounds=...).")
    if outcome.curves.signed_violations is None:
        raise InputError('The run has no signed sums. Add "signed_violations" to Record\'s curves.')
    sums = np.asarray(outcome.curves.signed_violations)
    labels = {"round": np.asarray(outcome.rounds), "constraint": np.arange(sums.shape[1])}
    variables = {_SUMS: (tuple(labels), sums), "cost": float(outcome.cost)}
    return xr.Dataset(variables, labels | {"policy": ""})


def _caption(canvas: Canvas, results: xr.Dataset) -> str:
    if (seeds := results.sizes["seed"]) == 1:
        return "one seed"
    aside = " (which may be thinner than the lines)" * canvas.is_for_screen
    return f"mean of {seeds} seeds, with 95% bands{aside}"


def _line(index: int, count: int, label: str) -> dict[str, Any]:
    """A few markers tell curves apart once the dashes run out."""
    marks = {"markevery": (0.3 * index / count, 0.3)} if count > len(DASHES) else {"marker": None}
    return style(index) | marks | {"label": label}


def _draw_scores(
    canvas: Canvas, pair: Sequence[Axes], cell: xr.Dataset, line: dict[str, Any]
) -> None:
    titles = METRICS | {"regret": regret_label(cell), "ccv": violation_label(canvas.is_for_screen)}
    for axes, name in zip(pair, _shown(cell), strict=True):
        _draw_curve(axes, cell[f"{name}_curve"], titles.get(name, name), line)


def _shown(results: xr.Dataset) -> list[str]:
    """Regret and CCV, or one of them, or else the first two of the curves that were kept."""
    kept = [name for name in SCORES if f"{name}_curve" in results]
    if not kept:
        raise InputError("The results have no regret_curve. Sweep with record=Record(rounds=...).")
    return [name for name in _USUAL if name in kept] or kept[:2]


def _computed(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean and its margin. Lazy values are read once for both."""
    mean, margin = mean_and_margin(values.astype(float))
    both = xr.Dataset({"mean": mean, "margin": margin}).compute()
    return both["mean"], both["margin"]


def _draw_curve(axes: Axes, values: xr.DataArray, quantity: str, line: dict[str, Any]) -> None:
    (mean, margin), rounds = _computed(values), values["round"]
    axes.plot(rounds, mean, **line)
    axes.fill_between(rounds, mean - margin, mean + margin, color=line["color"], alpha=0.3, lw=0)
    axes.set(xlabel="round", ylabel=quantity)
    axes.grid(alpha=0.25)


def _draw_weights(axes: Axes, cell: xr.Dataset, colour: ColorType) -> None:
    mean, margin = _computed(cell.mean_action)
    axes.bar(cell.expert, mean, yerr=margin, color=colour)
    best = np.unique([cell.best_expert.min(), cell.best_expert.max()])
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
