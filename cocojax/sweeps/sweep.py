"""A grid of runs."""

from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from cocojax.engine.record import Record
from cocojax.engine.status import warn_of_failures
from cocojax.protocols import Adversary, Policy
from cocojax.sweeps.devices import Devices, Placement
from cocojax.sweeps.plan import Plan
from cocojax.sweeps.study import Out, Study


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
    budget: float | None = None,
    progress: bool = True,
    out: Out = None,
    devices: Devices = None,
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
        axes: Further dimensions: values for any numeric field of a policy or an adversary. A name
            such as "mine.eta" moves that player alone.
        record: What to keep beside the final scores.
        rescale: As in `simulate`.
        comparator: As in `simulate`. Against an oblivious adversary it is found once for each
            seed and budget, whatever the policy and β.
        budget: As in `simulate`: one comparator for all the policies.
        progress: Show a bar on standard error once the work has taken two seconds.
        out: A folder that keeps each tile as it finishes, and at the end result.nc. The same call
            goes on from there. A folder that holds another experiment is refused.
        devices: A name such as "gpu", "gpu:1" or "cpu", or JAX devices, which may be those of all
            hosts. By default, this process's accelerators, or else its cores.

    Returns:
        The fields of `Outcome`, over (policy, adversary, beta, seed) and then any further axes.

    >>> import cocojax as cj
    >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
    >>> ds = cj.sweep(policy, adversary, 100, seeds=4, beta=[0.6, 0.9], axes={"c": [1, 10]})
    >>> dict(ds.ccv.sizes)
    {'policy': 1, 'adversary': 1, 'beta': 2, 'seed': 4, 'c': 2}
    """
    placement = Placement.of(devices)
    options: Any = {"axes": axes, "record": record, "rescale": rescale, "comparator": comparator}
    with placement.in_use():
        plan = Plan(
            placement, policies, adversaries, horizon, seeds, beta, budget=budget, **options
        )
    dataset = Study(placement, [plan]).run(out, progress)
    warn_of_failures(dataset.status.values, dataset.min_budget.values)
    return dataset
