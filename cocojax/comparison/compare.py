"""A policy against the whole field, in one call."""

import dataclasses
import itertools
from collections.abc import Sequence

import xarray as xr
from numpy.typing import ArrayLike

from cocojax.backends.xla.compiler import played_once
from cocojax.comparator.choice import Choice
from cocojax.comparison.report import Report
from cocojax.comparison.rivals import COVER_POINTS, field, scalable_problem
from cocojax.comparison.rows import BUDGET_TITLE
from cocojax.comparison.summary import summary
from cocojax.engine.options import Options
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy
from cocojax.identity.code import one_call
from cocojax.sweeps.grid.players import Adversaries, Policies, by_name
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


@one_call()
def compare(
    policies: Policies | None,
    adversaries: Adversaries,
    horizon: int | None = None,
    seeds: int | Sequence[int] = 16,
    beta: ArrayLike | None = None,
    *,
    points: int = COVER_POINTS,
    comparator: Choice = True,
    budget: float | None = None,
    progress: bool = True,
    kernel: str = "auto",
) -> Comparison:
    """Play your policies and all their `rivals` against each adversary, on the same draws.

    Policies that need values in [0, 1] map them there, and all results are in the adversary's
    units.

    Args:
        policies: One, a list or a dict by name; or None, for the rivals alone.
        adversaries: One, a list or a dict by name.
        horizon: As in `sweep`.
        seeds: As in `sweep`.
        beta: As in `sweep`.
        points: As in `rivals`.
        comparator: As in `simulate`. It is the same for every policy.
        budget: The total violation allowed to the comparator, which all policies share. By default
            it is the largest of your policies' budgets. Rivals that take a budget are given it.
        progress: As in `sweep`.
        kernel: As in `simulate`.

    Examples:
        >>> import cocojax as cj
        >>> comparison = cj.compare(None, cj.adversaries.PaperExperts(), horizon=50, seeds=2)
        >>> list(comparison.left_out["PaperExperts"])
        ['CoverHedge', 'SmoothOGD', 'TemperedCoverHedge']
        >>> comparison.frame.policy[0], len(comparison.frame)
        ('LyapunovHedge', 16)
    """
    own = {} if policies is None else by_name(policies, "policies")
    named = {n: ResolvedAdversary.of(a) for n, a in by_name(adversaries, "adversaries").items()}
    problems = {name: scalable_problem(adversary, horizon) for name, adversary in named.items()}
    resolved = list(map(ResolvedPolicy.of, own.values()))
    for policy, problem in itertools.product(resolved, problems.values()):  # Before any work.
        policy.check(problem)

    options = Options.of(comparator=comparator, budget=budget, kernel=kernel)
    budget = max(map(float, map(options.budget_for, resolved)), default=float(options.budget or 0))

    results, left_out = {}, {}
    for name, problem in problems.items():
        built_in, left_out[name] = field(named[name], problem, points, budget)
        others = {f"{n} (default)" if n in own else n: policy for n, policy in built_in.items()}
        players = own | others, {name: named[name].given}
        with played_once():
            results[name] = sweep(
                *players,
                horizon,
                seeds,
                beta,
                rescale=problem.rescale,
                comparator=options.comparator.choice,
                budget=budget,
                progress=progress,
                kernel=kernel,
            )
    report = summary(results)
    cells = report.cells
    if BUDGET_TITLE not in cells:  # Even at 0, a comparison says which.
        cells.insert(list(cells).index("regret"), BUDGET_TITLE, "0")
    return Comparison(report.frame, cells, results, left_out, budget)
