"""How regret and violation grow with the horizon."""

import numpy as np
import pandas as pd
import xarray as xr

from cocojax.comparison.report import Report, interval
from cocojax.comparison.rows import METRICS, Results, label_cells, regret_cells, remarks, table
from cocojax.comparison.statistics import fitted_exponent
from cocojax.errors import InputError


def growth_rates(results: Results) -> Report:
    """The exponent p in score ≈ C·T^p, from `sweep_horizons`, beside the one that is claimed.

    It is the least-squares slope of ln(mean over seeds) on ln T. Its 95% interval reflects the
    randomness of the seeds, and not any departure from a power law. A score whose mean is not
    positive at every horizon has no exponent, and a column such as `regret_note` says why.

    Args:
        results: The Dataset of `sweep_horizons`, or a list or dict of them.

    Examples:
        >>> import cocojax as cj
        >>> policy, adversary = cj.policies.AdaptiveHedge(), cj.adversaries.PaperExperts()
        >>> ds = cj.sweep_horizons(policy, adversary, [1000, 4000], seeds=2)
        >>> round(cj.growth_rates(ds).frame.ccv.item(), 1)  # It ignores the constraints.
        1.0
    """
    frame = table(results, _exponents)
    measured = {
        name: [
            note or interval(exponent, margin, most_decimals=2)
            for exponent, margin, note in frame[[name, f"{name}_margin", f"{name}_note"]].values
        ]
        for name in METRICS
    }
    cells = label_cells(frame) | {
        **regret_cells(frame, measured["regret"]),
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
