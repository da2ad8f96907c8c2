"""Rebuilding the `Layout` of a stored sweep from its description."""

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
    """What a manifest needs beyond the description to rebuild these layouts.

    That is the field that each axis sets, and the lists of over 1024 values, of which a description
    has only a digest.
    """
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
    """The layout of one stored horizon, whose description is `part`.

    A list of over 1024 values is described only by a digest, so it is looked up in `candidates`,
    and the result is None if it is not there. If `paths` is None, because the manifest was lost or
    is an earlier release's, the fields are looked up in the current `players` of the same names.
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
        with warnings.catch_warnings(action="ignore", category=RunWarning):  # Grid has warned.
            paths = paths_of(labels, targets(same, names, bool(part["beta"]) or "beta" in samples))
    in_tuples = {
        role: {name: {axis: tuple(x) for axis, x in own.items()} for name, own in side.items()}
        for role, side in paths.items()
    }
    return Layout(labels, samples, in_tuples)
