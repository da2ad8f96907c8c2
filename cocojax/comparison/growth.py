"""How regret and violation grow with the horizon."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from cocojax.analysis.statistics import fitted_exponent
from cocojax.comparison.report import Report, interval
from cocojax.comparison.rows import METRICS, Results, datasets, label_cells, remarks, rows, stacked
from cocojax.errors import InputError
from cocojax.sweeps.sweep import sweep
from cocojax.validation import checked_count


def sweep_horizons(
    policies: Any,
    adversaries: Any,
    horizons: ArrayLike,
    seeds: int | Sequence[int] = 16,
    beta: ArrayLike | None = None,
    **options: Any,
) -> xr.Dataset:
    """`sweep` at each horizon, along a last dimension `horizon`. Each run is tuned to its own T.

    Args:
        policies: As in `sweep`, or a function that gives them for a horizon.
        adversaries: Likewise.
        horizons: Two or more, such as `numpy.geomspace(100, 10_000, 5)`. They are rounded.
        seeds: As in `sweep`.
        beta: As in `sweep`.
        options: The keyword arguments of `sweep`.
    """
    rounded = np.unique(np.round(np.asarray(horizons, float)))
    if np.ndim(horizons) != 1 or len(rounded) < 2:
        raise InputError(f"horizons must list two or more horizons, but is {horizons!r}.")
    lengths = [checked_count("A horizon", horizon) for horizon in rounded.tolist()]
    # The longest goes first: it is the one that stored data may be too short for.
    parts = [
        sweep(_at(policies, T), _at(adversaries, T), T, seeds, beta, **options)
        .drop_vars("horizon")
        .expand_dims(horizon=[T], axis=-1)
        for T in reversed(lengths)
    ]
    for role in ("policy", "adversary"):
        if any(not part.indexes[role].equals(parts[0].indexes[role]) for part in parts):
            raise InputError(f"The {role} names differ between horizons. Give the same at each.")
    return xr.concat(parts[::-1], "horizon", "all", "different", "equals", join="outer")


def growth_rates(results: Results) -> Report:
    """The exponent p in score ≈ C·T^p, from `sweep_horizons`, beside the one that is claimed.

    It is the least-squares slope of ln(mean over seeds) on ln T. Its 95% interval covers the
    choice of seeds, and not the bend of a curve that is no power law. A score whose mean is not
    positive at every horizon has no exponent, and a column such as `regret_note` says why.
    """
    frame = stacked([rows(ds, _exponents(ds)) for ds in datasets(results)], "regret")
    measured = {
        name: [
            note or interval(exponent, margin, most_decimals=2)
            for exponent, margin, note in frame[[name, f"{name}_margin", f"{name}_note"]].values
        ]
        for name in METRICS
    }
    cells = label_cells(frame, "regret") | {
        "regret": measured["regret"],
        "claimed regret": list(map(_claimed, frame.claimed_regret)),
        "CCV": measured["ccv"],
        "claimed violation": list(map(_claimed, frame.claimed_violation)),
        "if not of CCV": [
            "" if metric in ("", "ccv") else f"{METRICS[metric]}: {measured[metric][row]}"
            for row, metric in enumerate(frame.bounded_metric)
        ],
        "remarks": remarks(frame),
    }
    return Report(frame, pd.DataFrame(cells))


def _at(players: Any, horizon: int) -> Any:
    is_recipe = callable(players) and not hasattr(players, "act") and not hasattr(players, "draw")
    return players(horizon) if is_recipe else players


def _exponents(results: xr.Dataset) -> dict[str, xr.DataArray]:
    if results.sizes.get("horizon", 0) < 2:
        raise InputError("Growth rates need two or more horizons. Use sweep_horizons.")
    columns: dict[str, xr.DataArray] = {}
    for name in METRICS:
        names = (name, f"{name}_margin", f"{name}_note")
        columns.update(zip(names, fitted_exponent(results[name]), strict=True))
    return columns


def _claimed(exponent: float) -> str:
    return "" if np.isnan(exponent) else f"{exponent:.3g}"
