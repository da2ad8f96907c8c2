"""A grid of runs."""

from collections.abc import Mapping, Sequence

import xarray as xr
from numpy.typing import ArrayLike

from cocojax.engine.preparation import check_fit, checked_problem
from cocojax.engine.record import Record
from cocojax.engine.reporting import warn_of_failures
from cocojax.errors import InputError
from cocojax.protocols import Adversary, Policy, Problem
from cocojax.pytree import ByValue, is_concrete
from cocojax.sweeps.block import Block
from cocojax.sweeps.comparators import Comparators
from cocojax.sweeps.grid import Grid
from cocojax.sweeps.results import Results
from cocojax.sweeps.stacks import stacks
from cocojax.sweeps.workers import count_workers, play_blocks


def sweep(
    policies: Policy | Sequence[Policy] | Mapping[str, Policy],
    adversaries: Adversary | Sequence[Adversary] | Mapping[str, Adversary],
    horizon: int | None = None,
    seeds: int | Sequence[int] = 1,
    beta: ArrayLike | None = None,
    *,
    axes: Mapping[str, ArrayLike] | None = None,
    record: Record | None = None,
    rescale: bool = False,
    comparator: bool = True,
    progress: bool = True,
) -> xr.Dataset:
    """Play every policy against every adversary, at every β and seed, on all cores.

    Each cell is, to rounding, `simulate(policy, adversary, horizon, jax.random.key(seed))`, so
    all policies see the same draws. A run that fails has a `status`, and the others go on.

    Args:
        policies: One, a list, or a dict by name.
        adversaries: Likewise. Those of one shape share a compilation.
        horizon: The number of rounds; by default each adversary's own.
        seeds: A count n, for seeds 0 to n − 1, or the seeds themselves.
        beta: Values that replace each policy's β. A policy that has none is played once, and
            repeated along this dimension.
        axes: Further dimensions: values for any numeric field of a policy or an adversary.
        record: What to keep beside the final scores.
        rescale: As in `simulate`.
        comparator: As in `simulate`. Against an oblivious adversary it is found once for each
            seed and budget, whatever the policy and β.
        progress: Show a bar on standard error once the work has taken two seconds.

    Returns:
        The fields of `Outcome`, over (policy, adversary, beta, seed) and then any further axes.

    >>> import cocojax as cj
    >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
    >>> ds = cj.sweep(policy, adversary, 100, seeds=4, beta=[0.6, 0.9], axes={"c": [1, 10]})
    >>> dict(ds.ccv.sizes)
    {'policy': 1, 'adversary': 1, 'beta': 2, 'seed': 4, 'c': 2}
    """
    if not is_concrete((policies, adversaries, beta)):
        raise InputError("sweep cannot run inside jit, vmap or grad. Use simulate there.")
    if isinstance(record, Record) and (record.functions or record.state):
        raise InputError("A Dataset cannot hold functions or a state. Record them with simulate.")
    grid = Grid.of(policies, adversaries, seeds, beta, axes or {})
    problems = _checked_problems(grid, horizon, rescale)
    policy_stacks = stacks(grid.policies.variants, [v.name for v in grid.policies.variants])
    # Adversaries in a stack share a prepared policy, so they must share a domain.
    keys = [(problem.horizon, ByValue(problem.domain)) for problem in problems]
    adversary_stacks = stacks(grid.adversaries.variants, keys)
    blocks = []
    for theirs in adversary_stacks:
        problem = problems[theirs.indices[0]]
        best = Comparators(theirs, problem.horizon) if comparator else None
        blocks += [
            Block(
                ours.prepared(problem), theirs, grid.seeds, problem, record, best, count_workers()
            )
            for ours in policy_stacks
        ]
    results = Results(grid, problems)
    play_blocks(blocks, results.add, progress)
    dataset = results.dataset(policy_stacks, adversary_stacks)
    warn_of_failures(dataset.status.values, dataset.min_budget.values)
    return dataset


def _checked_problems(grid: Grid, horizon: int | None, rescale: bool) -> list[Problem]:
    """Each adversary's problem, once every policy is known to be able to play it."""
    policies = {variant.name: variant.player for variant in grid.policies.variants}.values()
    problems = []
    for adversary in grid.adversaries.variants:
        try:
            problems.append(checked_problem(adversary.player, horizon, rescale))
            for policy in policies:
                check_fit(policy, problems[-1])
        except InputError as error:
            if len(grid.adversaries.names) == 1:
                raise
            raise InputError(f"Adversary {adversary.name!r}: {error}") from None
    return problems
