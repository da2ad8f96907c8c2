"""What each policy claims, and whether the claim applies, as coordinates of a sweep's Dataset."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from cocojax.pytree import Scalar
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.store.assumptions import Facts

CLAIMS = ("policy_beta", "bounded_metric", "claimed_regret", "claimed_violation", "unmet")
# The comparator's. A Dataset has it only if it is not always 0.
BUDGET = "comparator_budget"


def claims(grid: Grid) -> dict[str, xr.Variable]:
    """The coordinates `CLAIMS` and `BUDGET`, each over the dimensions along which it can change."""
    policies = grid.policies.players
    guarantees = [policy.guarantee for policy in policies]
    of_policies: dict[str, list[Any]] = {
        "policy_beta": [_number(policy.beta) for policy in policies],
        "bounded_metric": [g.metric if g.violation else "" for g in guarantees],
        "claimed_regret": [_number(g.regret and g.regret.exponent) for g in guarantees],
        "claimed_violation": [_number(g.violation and g.violation.exponent) for g in guarantees],
    }
    budgets = [float(grid.options.budget_for(policy)) for policy in policies]
    if any(budgets):
        of_policies[BUDGET] = budgets
    dims, cells = tuple(grid.coordinates), grid.policies.cells
    found = {
        name: reduced(xr.Variable(dims, np.array(values)[cells]), keep=["policy"])
        for name, values in of_policies.items()
    }

    # Variants that differ only in β, say, need the same things.
    needs = [
        (guarantee.assumptions, None if (mu := policy.strong_convexity) is None else float(mu))
        for policy, guarantee in zip(policies, guarantees, strict=True)
    ]
    distinct = list(dict.fromkeys(needs))
    facts = map(Facts, (adversary.given for adversary in grid.adversaries.players), grid.problems)
    unmet = np.array([[", ".join(known.unmet(*need)) for need in distinct] for known in facts])
    columns = np.array(list(map(distinct.index, needs)))
    labels = xr.Variable(dims, unmet[grid.adversaries.cells, columns[cells]])
    return found | {"unmet": reduced(labels, keep=["policy", "adversary"])}


def reduced(values: xr.Variable, keep: Sequence[str]) -> xr.Variable:
    """`values` without the dimensions, other than those to keep, along which it is constant."""
    for dim in values.dims:
        table, axis = values.values, values.dims.index(dim)
        first = table.take([0], axis)
        if dim not in keep and ((table == first) | ((table != table) & (first != first))).all():
            values = xr.Variable([d for d in values.dims if d != dim], first.squeeze(axis))
    return values


def _number(value: Scalar | None) -> float:
    return math.nan if value is None else float(value)
