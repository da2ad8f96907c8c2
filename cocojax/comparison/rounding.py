"""Telling a violation from the rounding of an action that lies on a constraint's boundary."""

import json

import numpy as np
import xarray as xr

from cocojax.sweeps.store.claims import MAX_VIOLATIONS

# Of the machine epsilon, relative to the size of the constraints.
_ROUNDINGS = 8


def is_rounding(results: xr.Dataset) -> dict[str, xr.DataArray]:
    """For each score, whether it is only rounding at every seed.

    The ratio Σg²/Σg is the size of the violations that make up the CCV, however few they are. So
    one real violation in a long run is not mistaken for many roundings.
    """
    eps = _ROUNDINGS * float(np.finfo(results.ccv.dtype).eps)
    ccv, signed = results.ccv.astype(float), abs(results.signed_violation.astype(float))
    rounds = results["horizon"] if "horizon" in results.coords else 1
    size = results.squared_violation / ccv.where(ccv > 0, 1)
    # Where an adversary does not state how large its constraints are, its runs show that.
    seen = np.fmax(size, signed / rounds)
    seen = seen.fillna(0).max([dim for dim in ("policy", "beta", "seed") if dim in seen.dims])
    stated = json.loads(results.attrs.get(MAX_VIOLATIONS, "{}"))
    known = [stated.get(str(name), np.nan) for name in results.adversary.values]
    own = xr.DataArray(known, dims="adversary")
    unit = eps * xr.where(own.notnull(), own, seen)
    tiny = ((size <= unit) & (ccv <= unit * rounds)).all("seed")
    return {
        "regret": (abs(results.regret) <= eps * abs(results.cost)).all("seed"),
        "ccv": tiny,
        "signed_violation": tiny & (signed <= unit * rounds).all("seed"),
        "squared_violation": (size <= unit).all("seed"),
    }
