"""What each policy claims, and whether the claim applies, as coordinates of a sweep's Dataset."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from cocojax.core.pytree import Scalar, floats
from cocojax.engine.players import ResolvedPolicy
from cocojax.protocols.guarantees import Assumption
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.store.assumptions import Facts

CLAIMS = ("policy_beta", "bounded_metric", "claimed_regret", "claimed_violation", "unmet")
# The coordinate for the comparator's budget. A Dataset has it only if some budget is not 0.
BUDGET = "comparator_budget"
# The attribute that has, as JSON, the greatest violation of each convex adversary that states it.
MAX_VIOLATIONS = "max_violations"


def claims(grid: Grid) -> dict[str, xr.Variable]:
    """The coordinates `CLAIMS` and `BUDGET`, each over the dimensions along which it varies."""
    measured = [family.measured(_claims_of) for family in grid.policies]
    *columns, needs, mus = map(np.concatenate, zip(*measured, strict=True))
    of_policies = dict(zip(CLAIMS, columns, strict=False))
    of_policies |= {BUDGET: grid.budgets} if grid.budgets.any() else {}
    dims, cells = tuple(grid.layout.labels), grid.layout.variants("policy")
    found = {name: _over(dims, cells, values, ["policy"]) for name, values in of_policies.items()}

    # Check each distinct set of assumptions once. Variants that differ only in β, say, share one.
    need_codes, mu_codes = (np.unique(each, return_inverse=True)[1] for each in (needs, mus))
    codes = need_codes * len(mus) + mu_codes
    _, firsts, kinds = np.unique(codes, return_index=True, return_inverse=True)
    distinct = [
        (tuple(map(Assumption, filter(None, text.split("|")))), None if np.isnan(mu) else mu)
        for text, mu in zip(needs[firsts].tolist(), mus[firsts].tolist(), strict=True)
    ]
    facts = map(Facts, (family.player.given for family in grid.adversaries), grid.problems)
    unmet = np.array([[", ".join(known.unmet(*need)) for need in distinct] for known in facts])
    pairs = family_cells(grid) * len(distinct) + kinds[cells]
    return found | {"unmet": _over(dims, pairs, unmet.ravel(), ["policy", "adversary"])}


def family_cells(grid: Grid) -> np.ndarray:
    """The index of the adversary's family in each cell, as an array that broadcasts to the grid."""
    firsts = [each.indices.start for each in grid.adversaries]
    return np.searchsorted(firsts, grid.layout.variants("adversary"), "right") - 1


def _claims_of(policy: ResolvedPolicy) -> tuple[Any, ...]:
    """The values of the first four `CLAIMS`, then the assumptions joined by |, and then μ."""
    claim = policy.guarantee
    return (
        _number(policy.beta),
        claim.metric if claim.violation else "",
        _number(claim.regret and claim.regret.exponent),
        _number(claim.violation and claim.violation.exponent),
        "|".join(claim.assumptions),
        _number(policy.strong_convexity),
    )


def _over(
    dims: Sequence[str], cells: np.ndarray, values: np.ndarray, keep: Sequence[str]
) -> xr.Variable:
    """`reduced(values[cells])`. It is computed on integer codes, to avoid broadcasting strings."""
    distinct, codes = np.unique(values, return_inverse=True)
    chosen = reduced(xr.Variable(dims, codes[cells]), keep)
    return chosen.copy(data=distinct[chosen.values])


def reduced(values: xr.Variable, keep: Sequence[str]) -> xr.Variable:
    """Drop each dimension along which `values` is constant, unless it is in `keep`."""
    for dim in values.dims:
        table, axis = values.values, values.dims.index(dim)
        first = table.take([0], axis)
        if dim not in keep and ((table == first) | ((table != table) & (first != first))).all():
            values = xr.Variable([d for d in values.dims if d != dim], first.squeeze(axis))
    return values


def _number(value: Scalar | None) -> float | np.ndarray:
    return math.nan if value is None else floats(value)
