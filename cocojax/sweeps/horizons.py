"""A sweep at each of several horizons."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cocojax.engine.status import warn_of_failures
from cocojax.errors import InputError
from cocojax.sweeps.devices import Devices, Placement
from cocojax.sweeps.grid import is_player
from cocojax.sweeps.plan import Plan
from cocojax.sweeps.study import Out, Study
from cocojax.validation import checked_count


def sweep_horizons(
    policies: Any,
    adversaries: Any,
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
        adversaries: Likewise.
        horizons: Two or more, such as `numpy.geomspace(100, 10_000, 5)`. They are rounded.
        seeds: As in `sweep`, like `beta`, `out`, `devices` and `progress`.
        options: The other keyword arguments of `sweep`. `record` too may be a function of T.
    """
    study = study_horizons(
        Placement.of(devices), policies, adversaries, horizons, seeds, beta, options
    )
    dataset = study.run(out, progress)
    warn_of_failures(dataset.status.values, dataset.min_budget.values)
    return dataset


def study_horizons(
    placement: Placement,
    policies: Any,
    adversaries: Any,
    horizons: ArrayLike,
    seeds: int | Sequence[int],
    beta: ArrayLike | None,
    options: dict[str, Any],
) -> Study:
    rounded = np.unique(np.round(np.asarray(horizons, float)))
    if np.ndim(horizons) != 1 or len(rounded) < 2:
        raise InputError(f"horizons must list two or more horizons, but is {horizons!r}.")
    lengths = [checked_count("A horizon", horizon) for horizon in rounded.tolist()]

    def plan(horizon: int) -> Plan:
        players = _at(policies, horizon), _at(adversaries, horizon)
        at_horizon = options | {"record": _at(options.get("record"), horizon)}
        return Plan(placement, *players, horizon, seeds, beta, **at_horizon)

    with placement.in_use():
        return Study(placement, list(map(plan, lengths)), lengths)


def _at(given: Any, horizon: int) -> Any:
    return given(horizon) if callable(given) and not is_player(given) else given
