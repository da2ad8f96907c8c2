"""A policy against the whole field, in one call."""

import dataclasses
import functools
import hashlib
import itertools
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from cocojax.comparator.choice import Choice
from cocojax.comparison.report import Report
from cocojax.comparison.rivals import COVER_POINTS, field, scalable_problem
from cocojax.comparison.rows import BUDGET_TITLE, OWN_POLICIES
from cocojax.comparison.summary import summary
from cocojax.engine.options import Options
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy
from cocojax.engine.record import Record
from cocojax.identity.code import one_call
from cocojax.runtime.garbage import fewer_collections
from cocojax.runtime.paths import user_path
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.grid.players import Adversaries, Policies, by_name
from cocojax.sweeps.store.manifest import stored_policies
from cocojax.sweeps.study import Out, Study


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
    budget: float


@one_call()
@fewer_collections()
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
    record: Record | None = None,
    out: Out = None,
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
        record: As in `sweep`.
        out: A folder that keeps the runs, in a sweep's folder for each adversary. A later call
            plays only what is new: further seeds or values of β, and any policy that has changed.
            The runs of a policy that has changed, or that is no longer given, are dropped.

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

    options = Options.of(comparator=comparator, budget=budget, kernel=kernel, record=record)
    budget = max(map(float, map(options.budget_for, resolved)), default=float(options.budget or 0))

    results, left_out = {}, {}
    notes: Any = {OWN_POLICIES: json.dumps(list(map(str, own)))}
    for name, problem in problems.items():
        folder = None if out is None else Path(out, _folder_name(str(name)))
        stored = stored_policies(user_path(folder)) if folder else []
        built_in, left_out[name] = field(named[name], problem, points, budget, stored)
        others = {f"{n} (default)" if n in own else n: policy for n, policy in built_in.items()}
        players = own | others, {name: named[name].given}
        settings = dataclasses.replace(options, budget=budget, rescale=problem.rescale)
        grid_at = functools.partial(
            Grid, *players, seeds=seeds, beta=beta, axes=None, options=settings
        )
        study = Study(grid_at, [horizon], None, repeated=True)
        results[name] = study.run(folder, progress, extend=out is not None, **notes)
        results[name].attrs.update(notes)
    report = summary(results)
    cells = report.cells
    if BUDGET_TITLE not in cells:  # Even at 0, a comparison says which.
        cells.insert(list(cells).index("regret"), BUDGET_TITLE, "0")
    return Comparison(report.frame, cells, results, left_out, budget)


def _folder_name(adversary: str) -> str:
    """The name itself if a file can have it, and otherwise one that no other name is given."""
    if re.fullmatch(r"\w([\w .=-]{0,58}\w)?", adversary):
        return adversary
    digest = hashlib.sha256(adversary.encode(errors="replace")).hexdigest()
    return re.sub(r"\W", "_", adversary)[:50] + f"-{digest[:8]}"
