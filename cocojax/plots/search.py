"""The figure of an attack: how the search went, and what it found."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cocojax.comparison.rows import METRICS
from cocojax.core.errors import InputError
from cocojax.geometry.experts import PerExpert
from cocojax.plots.canvas import AnyFigure, GivenAxes, Size, drawing
from cocojax.plots.shared import COLOURS, style
from cocojax.search.attack import Attack


def attack(found: Attack, *, size: Size = None, ax: GivenAxes = None) -> AnyFigure:
    """Each restart's history, and the run of the worst instance under the first seed.

    Args:
        found: The result of an attack with `record=Record(actions=True, functions=True)`.
        size: As in `frontier`.
        ax: Your own axes, five on experts, and otherwise three.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, family = cj.policies.LyapunovHedge(), cj.adversaries.PiecewiseExperts(3)
        >>> record = cj.Record(actions=True, functions=True)
        >>> found = cj.attack(policy, family, 50, steps=3, restarts=2, record=record)
        >>> plots.attack(found).axes[0].get_ylabel()
        'CCV'
    """
    out = found.outcome
    if out.actions is None or out.rounds is None or out.curves is None or out.costs is None:
        raise InputError("Attack with record=Record(actions=True, functions=True).")
    rounds, actions = np.asarray(out.rounds[0]), np.asarray(out.actions[0])
    on_experts = isinstance(out.costs, PerExpert) and out.constraints.a.ndim == 3
    with drawing(size, ax) as canvas:
        search, scores, *below = canvas.panels(
            [(2, 2), (3, 3) if on_experts else (1, 1)], (11, 7), 0.7
        )
        _draw_history(search, found)
        scores.plot(rounds, out.curves.ccv[0], color=COLOURS[2], label="CCV")
        scores.plot(rounds, out.curves.regret[0], "--", color=COLOURS[0], label="regret")
        scores.set(xlabel="round", ylabel="score on the instance found")
        if on_experts:
            tables = {"cost": out.costs.a[0], "violation": out.constraints.a[0]}
            tables = {name: np.asarray(table)[rounds - 1] for name, table in tables.items()}
            for axes, (name, table) in zip(
                below, (tables | {"weight": actions}).items(), strict=True
            ):
                _draw_table(axes, name, rounds, table)
        else:
            _draw_actions(below[0], rounds, actions, np.asarray(out.best_action[0]))
        for axes in (search, scores):
            _finish(axes)
    return canvas.figure


def _draw_history(axes: Axes, found: Attack) -> None:
    history = found.history
    best = int(history.max("step").fillna(-np.inf).values.argmax())
    others = history.drop_isel(restart=best).values
    for line in axes.plot(history.step, others.T, color="0.7", linewidth=0.8)[:1]:
        line.set_label("other restarts")
    axes.plot(history.step, history[best], color=COLOURS[0], label=f"best: {found.value:.4g}")
    if np.isfinite(found.bound):
        axes.axhline(found.bound, color="k", linestyle=":", label=f"bound: {found.bound:.4g}")
    axes.set(xlabel="step", ylabel=METRICS.get(str(history.name), history.name))


def _draw_table(axes: Axes, name: str, rounds: np.ndarray, table: np.ndarray) -> None:
    scale = {"vmin": min(table.min(), 0), "vmax": table.max() or 1}
    mesh = axes.pcolormesh(rounds, np.arange(table.shape[1]), table.T, rasterized=True, **scale)
    axes.figure.colorbar(mesh, ax=axes, label=name, location="top")
    axes.set(xlabel="round", ylabel="expert")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_actions(axes: Axes, rounds: np.ndarray, actions: np.ndarray, best: np.ndarray) -> None:
    for index, colour in enumerate(COLOURS[: actions.shape[1]]):
        line: dict[str, Any] = style(index) | {"linestyle": "-", "markevery": 0.3, "linewidth": 1}
        axes.plot(rounds, actions[:, index], label=f"$x_{index + 1}$", **line)
        axes.axhline(best[index], color=colour, linestyle="--", linewidth=1)
    axes.plot([], [], "--", color="0.3", linewidth=1, label="best in hindsight")
    some = f", first {len(COLOURS)} coordinates" if actions.shape[1] > len(COLOURS) else ""
    axes.set(xlabel="round", ylabel=f"action{some}")
    _finish(axes)


def _finish(axes: Axes) -> None:
    axes.grid(alpha=0.25)
    across = max(2, int(axes.bbox.width / axes.figure.dpi))
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=across, frameon=False)
