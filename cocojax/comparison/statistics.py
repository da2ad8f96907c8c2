"""Statistics over seeds."""

import math

import numpy as np
import xarray as xr


def mean_and_margin(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over seeds, and the half-width of its 95% Student interval (NaN for one seed).

    A failed run makes both NaN: leaving it out would flatter the policy.
    """
    if "seed" not in values.dims:
        values = values.expand_dims("seed")
    mean, seeds = values.mean("seed", skipna=False), values.sizes["seed"]
    if seeds == 1:
        return mean, mean * math.nan
    from scipy.special import stdtrit  # Slow to import.

    error = values.std("seed", ddof=1, skipna=False) / math.sqrt(seeds)
    return mean, stdtrit(seeds - 1, 0.975) * error


def fitted_exponent(
    values: xr.DataArray, sizes: xr.DataArray, is_zero: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """The slope of ln(mean) on ln(sizes), its 95% margin, and why there is none, if so.

    The margin is by the delta method: a seed moves the slope by Σ weight·value/mean. So it allows
    for one seed's runs at different sizes being alike.
    """
    along = sizes.dims
    means = values.astype(float).mean("seed", skipna=False).compute()
    signs = xr.where(is_zero.compute(), 0, xr.apply_ufunc(np.sign, means))
    note = xr.where((signs < 0).all(along), "negative", "not always positive")
    note = xr.where((signs == 0).all(along), "zero", note)
    note = xr.where((signs > 0).all(along), "", note)
    note = xr.where(means.isnull().any(along), "unknown", note)

    means, logs = means.where(note == ""), xr.apply_ufunc(np.log, sizes)
    weights = (logs - logs.mean()) / ((logs - logs.mean()) ** 2).sum()
    slope = (weights * xr.apply_ufunc(np.log, means)).sum(along, skipna=False)
    influence = (weights * values / means).sum(along, skipna=False)
    return slope, mean_and_margin(influence)[1], note
