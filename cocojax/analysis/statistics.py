"""Statistics over seeds."""

import math

import xarray as xr
from scipy.special import stdtrit


def mean_and_margin(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over seeds, and the half-width of its 95% Student interval (NaN for one seed).

    A failed run makes both NaN: leaving it out would flatter the policy.
    """
    if "seed" not in values.dims:
        values = values.expand_dims("seed")
    mean, seeds = values.mean("seed", skipna=False), values.sizes["seed"]
    if seeds == 1:
        return mean, mean * math.nan
    error = values.std("seed", ddof=1, skipna=False) / math.sqrt(seeds)
    return mean, stdtrit(seeds - 1, 0.975) * error
