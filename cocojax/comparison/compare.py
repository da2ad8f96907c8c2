"""A policy against the whole field, in one call."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from cocojax.comparison.report import Report
from cocojax.comparison.rivals import COVER_POINTS, field, scalable_problem
from cocojax.comparison.rows import BUDGET_TITLE
from cocojax.comparison.summary import summary
from cocojax.engine.preparation import check_fit, check_policy, checked_budget
from cocojax.protocols import budget_of
from cocojax.sweeps.grid import by_name
from cocojax.sweeps.sweep import sweep


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Report):
    """The `summary` of a comparison, and what it was made from.

    Attributes:
        results: For each adversary's name, the Dataset of its sweep.
        left_out: For each adversary's name, why each absent built-in policy could not play it.
        budget: The total violation allowed to the comparator, the same for every policy.
    """

    results: dict[str, xr.Dataset]
    left_out: dict[str, dict[str, str]]
    budget: float = 0.0


def compare(
    policies: Any,
    adversaries: Any,
    horizon: int | None = None,
    seeds: int | Sequence[int] = 16,
    beta: ArrayLike | None = None,
    *,
    points: int = COVER_POINTS,
    comparator: bool = True,
    budget: float | None = None,
    progress: bool = True,
) -> Comparison:
    """Play your policies and all their `rivals` against each adversary, on the same draws.

    The arguments are those of `sweep` and `rivals`, and `policies` may be None. Policies that need
    values in [0, 1] map them there, and all results are in the adversary's units. All regrets are
    against one `budget`, by default the largest of your policies'. Rivals that take one get it.
    """
    own = {} if policies is None else by_name(policies, "policies")
    named = by_name(adversaries, "adversaries")
    problems = {name: scalable_problem(adversary, horizon) for name, adversary in named.items()}
    for policy in own.values():  # Before any of the work is done.
        check_policy(policy)
        for problem in problems.values():
            check_fit(policy, problem)

    largest = max((float(budget_of(policy)) for policy in own.values()), default=0.0)
    budget = largest if budget is None else float(checked_budget(budget))

    results, left_out = {}, {}
    for name, problem in problems.items():
        built_in, left_out[name] = field(named[name], problem, points, budget)
        others = {f"{n} (default)" if n in own else n: policy for n, policy in built_in.items()}
        results[name] = sweep(
            own | others,
            {name: named[name]},
            horizon,
            seeds,
            beta,
            rescale=problem.rescale,
            comparator=comparator,
            budget=budget,
            progress=progress,
        )
    report = summary(results)
    cells = report.cells
    if BUDGET_TITLE not in cells:  # Even at 0, a comparison says which.
        cells.insert(list(cells).index("regret"), BUDGET_TITLE, "0")
    return Comparison(report.frame, cells, results, left_out, budget)
