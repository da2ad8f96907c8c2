"""The layout of a stored sweep, made again from its description."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cocojax.core.errors import RunWarning
from cocojax.storage.description import Setting, described
from cocojax.sweeps.grid.axes import SAMPLE, ByRole, Coordinates, sample_labels, targets
from cocojax.sweeps.grid.layout import ROLES, Layout, Paths, paths_of

SIDES = dict(zip(ROLES, ("policies", "adversaries"), strict=True))


def layout_record(layouts: Sequence[Layout]) -> Setting:
    """What a description lacks: the fields that axes set, and the lists that it abridges."""
    first = layouts[0]
    lists = {
        dim: x for dim, x in first.labels.items() if dim not in (*ROLES, SAMPLE)
    } | first.samples
    if np.array_equal(lists["seed"], np.arange(len(lists["seed"]))):
        del lists["seed"]
    long = {n: x.tolist() for n, x in lists.items() if isinstance(described(x, False), dict)}
    return {"paths": [described(layout.paths, False) for layout in layouts], "lists": long}


def stored_layout(
    part: Setting, paths: Paths | None, players: ByRole, candidates: Iterable[Mapping[Any, Any]]
) -> Layout | None:
    """That of one horizon, or None if one of its long lists is not among the `candidates`.

    Earlier releases kept no `paths`. They are then found in today's `players` of the same names.
    """
    known = list(candidates)

    def listed(name: str, stored: Any) -> np.ndarray:
        if not isinstance(stored, dict):
            return np.array(stored)
        for values in (np.asarray(each[name]) for each in known if name in each):
            start = values[: stored["shape"][0]].astype(stored["dtype"])
            if described(start, digests=True) == stored:
                return start
        raise LookupError(name)

    labels: Coordinates = {role: list(part[key]) for role, key in SIDES.items()}
    try:
        samples = {name: listed(name, x) for name, x in part.get("samples", {}).items()}
        if "beta" not in samples:
            labels["beta"] = listed("beta", part["beta"] or [np.nan])
        seeds = part["seeds"]
        labels["seed"] = np.arange(seeds) if isinstance(seeds, int) else listed("seed", seeds)
        labels |= {name: listed(name, values) for name, values in part["axes"].items()}
    except LookupError:
        return None
    labels |= sample_labels(samples)
    if paths is None:
        same = {
            role: {str(name): one for name, one in side.items() if str(name) in labels[role]}
            for role, side in players.items()
        }
        names = [*part["axes"], *(name for name in samples if name != "beta")]
        with warnings.catch_warnings(action="ignore", category=RunWarning):  # It has been given.
            paths = paths_of(labels, targets(same, names, bool(part["beta"]) or "beta" in samples))
    in_tuples = {
        role: {name: {axis: tuple(x) for axis, x in own.items()} for name, own in side.items()}
        for role, side in paths.items()
    }
    return Layout(labels, samples, in_tuples)
