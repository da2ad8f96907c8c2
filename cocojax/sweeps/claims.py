"""What each policy claims, and whether the claim applies, as coordinates of a sweep's Dataset."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from cocojax.analysis.assumptions import Facts
from cocojax.guarantees import Guarantee
from cocojax.protocols import Problem, budget_of
from cocojax.sweeps.grid import Grid

CLAIMS = ("policy_beta", "bounded_metric", "claimed_regret", "claimed_violation", "unmet")
# The comparator's. A Dataset has it only if it is not always 0.
BUDGET = "comparator_budget"


def claims(grid: Grid, problems: Sequence[Problem], budget: float | None) -> dict[str, xr.Variable]:
    """The coordinates `CLAIMS` and `BUDGET`, each over the dimensions along which it can change."""
    policies = [variant.player for variant in grid.policies.variants]
    guarantees = [getattr(policy, "guarantee", None) or Guarantee() for policy in policies]
    of_policies: dict[str, list[Any]] = {
        "policy_beta": [_number(getattr(policy, "beta", None)) for policy in policies],
        "bounded_metric": [g.metric if g.violation else "" for g in guarantees],
        "claimed_regret": [_number(g.regret and g.regret.exponent) for g in guarantees],
        "claimed_violation": [_number(g.violation and g.violation.exponent) for g in guarantees],
    }
    if any(budgets := [float(budget_of(policy, budget)) for policy in policies]):
        of_policies[BUDGET] = budgets
    dims, cells = tuple(grid.coordinates), grid.policies.cells
    found = {
        name: reduced(xr.Variable(dims, np.array(values)[cells]), keep=["policy"])
        for name, values in of_policies.items()
    }

    # Variants that differ only in β, say, need the same things.
    needs = [
        (guarantee.assumptions, _number(getattr(policy, "strong_convexity", 0) or 0))
        for policy, guarantee in zip(policies, guarantees, strict=True)
    ]
    examples = dict(zip(needs, policies, strict=True))
    facts = map(Facts, (variant.player for variant in grid.adversaries.variants), problems)
    unmet = np.array([[", ".join(known.unmet(p)) for p in examples.values()] for known in facts])
    columns = np.array([list(examples).index(need) for need in needs])
    labels = xr.Variable(dims, unmet[grid.adversaries.cells, columns[cells]])
    return found | {"unmet": reduced(labels, keep=["policy", "adversary"])}


def reduced(values: xr.Variable, keep: Sequence[str]) -> xr.Variable:
    """`values` without the dimensions, other than those to keep, along which it is constant."""
    for dim in values.dims:
        if dim not in keep and values.broadcast_equals(values[{dim: 0}]):
            values = values[{dim: 0}]
    return values


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)
