"""A policy against the whole field, in one call."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from cocojax.comparison.report import Report
from cocojax.comparison.rivals import COVER_POINTS, field, scalable_problem
from cocojax.comparison.summary import summary
from cocojax.engine.preparation import check_fit, check_policy
from cocojax.sweeps.grid import by_name
from cocojax.sweeps.sweep import sweep


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Report):
    """The `summary` of a comparison, and what it was made from.

    Attributes:
        results: For each adversary's name, the Dataset of its sweep.
        left_out: For each adversary's name, why each absent built-in policy could not play it.
    """

    results: dict[str, xr.Dataset]
    left_out: dict[str, dict[str, str]]


def compare(
    policies: Any,
    adversaries: Any,
    horizon: int | None = None,
    seeds: int | Sequence[int] = 16,
    beta: ArrayLike | None = None,
    *,
    points: int = COVER_POINTS,
    comparator: bool = True,
    progress: bool = True,
) -> Comparison:
    """Play your policies and all their `rivals` against each adversary, on the same draws.

    The arguments are those of `sweep` and `rivals`, and `policies` may be None. Policies that need
    values in [0, 1] map them there, and all results are in the adversary's units.
    """
    own = {} if policies is None else by_name(policies, "policies")
    named = by_name(adversaries, "adversaries")
    problems = {name: scalable_problem(adversary, horizon) for name, adversary in named.items()}
    for policy in own.values():  # Before any of the work is done.
        check_policy(policy)
        for problem in problems.values():
            check_fit(policy, problem)

    results, left_out = {}, {}
    for name, problem in problems.items():
        built_in, left_out[name] = field(named[name], problem, points)
        others = {f"{n} (default)" if n in own else n: policy for n, policy in built_in.items()}
        results[name] = sweep(
            own | others,
            {name: named[name]},
            horizon,
            seeds,
            beta,
            rescale=problem.rescale,
            comparator=comparator,
            progress=progress,
        )
    report = summary(results)
    return Comparison(report.frame, report.cells, results, left_out)
