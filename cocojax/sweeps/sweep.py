"""A grid of runs, at one horizon or at several."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cocojax.comparator.choice import Choice
from cocojax.core.errors import InputError, suggest
from cocojax.engine.options import FieldsByScore, Options
from cocojax.engine.record import Record
from cocojax.storage.chunks import Lazy
from cocojax.sweeps.execution.devices import Devices
from cocojax.sweeps.grid.axes import Samples, axis_values, checked_horizons
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.grid.players import Adversaries, Policies, is_player
from cocojax.sweeps.study import Out, Study


def sweep(
    policies: Policies,
    adversaries: Adversaries,
    horizon: int | None = None,
    seeds: int | Sequence[int] = 1,
    beta: ArrayLike | None = None,
    *,
    axes: Mapping[str, ArrayLike] | None = None,
    record: Record | None = None,
    rescale: bool = False,
    comparator: Choice = True,
    budget: float | None = None,
    progress: bool = True,
    out: Out = None,
    devices: Devices = None,
    kernel: str = "auto",
    gradients: FieldsByScore = None,
    samples: Samples = None,
    extend: bool = False,
    lazy: Lazy = False,
) -> xr.Dataset:
    """Play every policy against every adversary, at every β and seed, on all cores.

    Each cell equals `simulate(policy, adversary, horizon, jax.random.key(seed))`, up to rounding.
    So all policies see the same draws. A run that fails has a `status`, and the others go on.

    Args:
        policies: One, a list, or a dict by name.
        adversaries: One, a list, or a dict by name. Adversaries of one shape share a compilation.
        horizon: The number of rounds; by default each adversary's own.
        seeds: A count n, for seeds 0 to n − 1, or the seeds themselves.
        beta: Values that replace each policy's β. A policy that has none is played once, and
            repeated along this dimension.
        axes: Further dimensions: values for any numeric field of a policy or an adversary. A name
            such as "mine.eta" applies only to the player named mine.
        record: What to keep beside the final scores.
        rescale: As in `simulate`.
        comparator: As in `simulate`. Against an oblivious adversary it is found once for each seed
            and budget, whatever the policy and β.
        budget: As in `simulate`: one comparator for all the policies.
        progress: Report long work on standard error: a bar in a terminal, and lines in a log.
        out: A folder that keeps the runs as they finish, and at the end result.nc. The same call
            resumes from it. A folder that holds another experiment is refused.
        devices: A name such as "gpu", "gpu:1" or "cpu", or JAX devices, which may be those of all
            hosts. By default, this process's accelerators, or else its cores.
        kernel: As in `simulate`. The Dataset's attribute `kernels` says which played each policy.
        gradients: For each score, the fields to differentiate with respect to, named as in `axes`.
            So `{"ccv": ["beta"]}` adds the variable `d_ccv_d_beta`. A field may be an array, and
            then adds its own dimensions. The derivative is 0 for a player that lacks the field.
        samples: Paired values, for β or for fields named as in `axes`: lists of one length,
            or a DataFrame. They add a last dimension `sample`, with each field as a coordinate.
        extend: Let the call have more seeds, values, samples, horizons or players than the study
            in `out`. Only the runs that are missing are played.
        lazy: Keep the results in `out` and not in memory, and return a Dataset backed by Dask.
            "auto" does so if they are large.

    Returns:
        The fields of `Outcome`, over (policy, adversary, beta, seed) and then any further axes.

    Examples:
        >>> import cocojax as cj
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> ds = cj.sweep(policy, adversary, 100, seeds=4, beta=[0.6, 0.9], axes={"c": [1, 10]})
        >>> dict(ds.ccv.sizes)
        {'policy': 1, 'adversary': 1, 'beta': 2, 'seed': 4, 'c': 2}
    """
    options = Options.of(
        record=record,
        rescale=rescale,
        comparator=comparator,
        budget=budget,
        kernel=kernel,
        gradients=gradients,
    )

    def grid_at(horizon: int | None) -> Grid:
        return Grid(policies, adversaries, horizon, seeds, beta, axes, options, samples)

    return Study(grid_at, [horizon], devices).run(out, progress, extend=extend, lazy=lazy)


def sweep_horizons(
    policies: Policies | Callable[[int], Policies],
    adversaries: Adversaries | Callable[[int], Adversaries],
    horizons: ArrayLike,
    seeds: int | Sequence[int] = 16,
    beta: ArrayLike | None = None,
    *,
    out: Out = None,
    devices: Devices = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """`sweep` at each horizon, along a last dimension `horizon`. Each run is tuned to its own T.

    Args:
        policies: As in `sweep`, or a function that gives them for a horizon.
        adversaries: As in `sweep`, or a function that gives them for a horizon.
        horizons: Two or more, such as `numpy.geomspace(100, 10_000, 5)`. They are rounded.
        seeds: As in `sweep`.
        beta: As in `sweep`.
        out: As in `sweep`.
        devices: As in `sweep`.
        progress: As in `sweep`.
        **options: The other keyword arguments of `sweep`. `record` too may be a function of T.

    Examples:
        >>> import cocojax as cj
        >>> policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
        >>> ds = cj.sweep_horizons(policy, adversary, [50, 100], seeds=2)
        >>> ds.ccv.dims
        ('policy', 'adversary', 'beta', 'seed', 'horizon')
    """
    lengths = checked_horizons(np.round(axis_values("horizons", horizons)).tolist())
    if len(lengths) < 2:
        raise InputError(f"horizons must list two or more horizons, but is {horizons!r:.80}.")

    known = inspect.signature(sweep).parameters.values()
    names = [each.name for each in known if each.kind is each.KEYWORD_ONLY]
    for name in options.keys() - names:
        raise InputError(f"sweep_horizons has no option {name!r}. {suggest(name, names)}")
    axes, record, samples = (options.pop(name, None) for name in ("axes", "record", "samples"))
    storing = {name: options.pop(name, False) for name in ("extend", "lazy")}
    shared = Options.of(**options)

    def grid_at(horizon: int) -> Grid:
        given: Any = policies, adversaries, record
        own_policies, own_adversaries, own_record = (
            x(horizon) if callable(x) and not is_player(x) else x for x in given
        )
        return Grid(
            own_policies,
            own_adversaries,
            horizon,
            seeds,
            beta,
            axes,
            shared.recording(own_record),
            samples,
        )

    return Study(grid_at, lengths, devices).run(out, progress, **storing)
