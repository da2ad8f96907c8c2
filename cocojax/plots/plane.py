"""Figures of one run on a domain that can be drawn."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.patches import Patch

from cocojax.core.errors import InputError
from cocojax.engine.outcome import Outcome
from cocojax.geometry.convex_set import ConvexSet, as_convex_set
from cocojax.geometry.evaluation import evaluate
from cocojax.geometry.points import Points
from cocojax.identity.jit import jit
from cocojax.plots.canvas import AnyFigure, GivenAxes, Size, drawing
from cocojax.plots.shared import COLOURS
from cocojax.protocols import Domain, Function

_PIXELS = 400
_DOMAIN_COLOUR, _FEASIBLE_COLOUR = "#EEEEEE", "#86C5B0"
# Weights more than this far below the greatest share the lowest colour.
_WEIGHT_RANGE = 1e-6


def path(domain: Domain, outcome: Outcome, *, size: Size = None, ax: GivenAxes = None) -> AnyFigure:
    """The actions of a run in two dimensions, over the points that met every constraint.

    Args:
        domain: The run's domain.
        outcome: The outcome of a run with `Record(actions=True, functions=True)`.
        size: As in `frontier`.
        ax: As in `frontier`.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> policy, adversary = cj.policies.SmoothOGD(), cj.adversaries.PlantedSmooth()
        >>> record = cj.Record(actions=True, functions=True)
        >>> out = cj.simulate(policy, adversary, 50, record=record, comparator=False)
        >>> [axes.get_ylabel() for axes in plots.path(adversary.domain, out).axes]
        ['$x_2$', 'round']
    """
    if outcome.actions is None or outcome.rounds is None or outcome.constraints is None:
        raise InputError("Simulate with record=Record(actions=True, functions=True).")
    region, actions = as_convex_set(domain), np.asarray(outcome.actions)
    if region.dimension != 2 or actions.shape[1:] != (2,):
        raise InputError(f"path draws one run in two dimensions, not actions of {actions.shape}.")
    lower, upper = map(np.asarray, region.bounding_box())
    border = 0.03 * (upper - lower)
    across, up = np.linspace(lower - border, upper + border, _PIXELS).T
    outside, infeasible = _outside(region, outcome.constraints, Points((across[None], up[:, None])))

    with drawing(size, ax) as canvas:
        (axes,) = canvas.panels([(1, 1)], (6.4, 6), aspect=0.75)
        for mask, colour in ((outside, _DOMAIN_COLOUR), (outside | infeasible, _FEASIBLE_COLOUR)):
            axes.contourf(across, up, np.asarray(mask, float), [-1, 0.5], colors=[colour])
        axes.plot(*actions.T, color="0.4", linewidth=0.5)
        look: Any = {"c": outcome.rounds, "s": 9, "norm": LogNorm(), "cmap": "plasma", "zorder": 3}
        axes.figure.colorbar(axes.scatter(*actions.T, **look), ax=axes, label="round", shrink=0.8)
        handles: list[Any] = [
            Patch(color=_DOMAIN_COLOUR, label="domain"),
            Patch(color=_FEASIBLE_COLOUR, label="feasible in every round"),
        ]
        if np.isfinite(best := np.asarray(outcome.best_action)).all():
            mark: Any = {"marker": "*", "markersize": 11} if best.ndim == 1 else {"linestyle": "--"}
            label = "best in hindsight" if outcome.comparator == "fixed" else "comparator"
            handles += axes.plot(
                *best.T, color="k", label=label, zorder=4, **{"linestyle": "none"} | mark
            )
        canvas.legend(handles)
        _label_plane(axes)
    return canvas.figure


def cover_weights(state: Any, *, size: Size = None, ax: GivenAxes = None) -> AnyFigure:
    """The weights of `CoverHedge` or `TemperedCoverHedge`, in one or two dimensions.

    Args:
        state: The policy's state, such as `outcome.state` after `Record(state=True)`.
        size: As in `frontier`.
        ax: As in `frontier`.

    Examples:
        >>> import cocojax as cj
        >>> from cocojax import plots
        >>> problem = cj.adversaries.PlantedSmooth(1).problem(50)
        >>> learner = cj.Learner(cj.policies.CoverHedge(), problem)
        >>> plots.cover_weights(learner.state).axes[0].get_title()
        '50 points, δ = 0.02'
    """
    if getattr(state, "cover", None) is None:
        raise InputError("Pass the state of CoverHedge: simulate with record=Record(state=True).")
    if (dimension := len(state.cover.layout.coordinates)) > 2:
        raise InputError(f"cover_weights draws one or two dimensions, not {dimension}.")
    with drawing(size, ax) as canvas:
        (axes,) = canvas.panels([(1, 1)], (6.4, 5.2), aspect=0.75)
        _draw_weights(axes, state)
    return canvas.figure


def _draw_weights(axes: Axes, state: Any) -> None:
    layout, weights = state.cover.layout, np.asarray(state.weights())
    coordinates = [np.ravel(axis) for axis in layout.coordinates]
    axes.set_title(f"{weights.size:,} points, δ = {float(state.cover.delta):.3g}")
    if len(coordinates) == 1:
        order = np.argsort(coordinates[0])
        axes.plot(coordinates[0][order], weights[order], color=COLOURS[0])
        axes.set(xlabel="$x$", ylabel="weight")
        return
    floor = _WEIGHT_RANGE * weights.max()
    weights, scale = np.maximum(weights, floor), LogNorm(floor, weights.max())
    drawn: Any
    if len(layout.shape) == 2:
        drawn = axes.pcolormesh(*coordinates, weights.reshape(layout.shape).T, norm=scale)
    else:
        (x, y), size = np.asarray(state.cover.points).T, min(60, 9e4 / weights.size)
        drawn = axes.scatter(x, y, c=weights, s=size, norm=scale, lw=0)
    drawn.set_rasterized(True)
    axes.figure.colorbar(drawn, ax=axes, label="weight", extend="min", shrink=0.8)
    _label_plane(axes)


@jit()
def _outside(
    domain: ConvexSet, constraints: Function, pixels: Points
) -> tuple[jax.Array, jax.Array]:
    """Which pixels are outside the domain, and which violate some round's constraint."""
    infeasible, _ = jax.lax.scan(
        lambda mask, g: (mask | (evaluate(g, pixels) > 0), None),
        jnp.zeros(pixels.shape, bool),
        constraints,
    )
    return ~jax.vmap(domain.contains)(pixels.rows()).reshape(pixels.shape), infeasible


def _label_plane(axes: Axes) -> None:
    axes.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
