"""Finding the runs of a folder's result.nc by their labels, since a user may have saved it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cocojax.storage.netcdf_writing import Checksums, first_changed
from cocojax.sweeps.grid.layout import ROLES, Layout
from cocojax.sweeps.store.claims import MAX_VIOLATIONS
from cocojax.sweeps.store.matching import NoExtension, positions_of
from cocojax.sweeps.store.results import Results

_OUR_ATTRIBUTES = {"experiment", "experiment_file", "precision", "comparator", "own_policies"}
_OUR_ATTRIBUTES |= {"versions", "device", "kernels", MAX_VIOLATIONS}


class Altered(Exception):
    """Its text says what a stored result lacks, or what has been changed in it."""


def as_swept(
    stored: xr.Dataset,
    layout: Layout,
    horizons: Sequence[int] | None,
    parts: Sequence[Results],
    checksums: Checksums | None,
) -> xr.Dataset:
    """The Dataset with its labels and dimensions in the order in which its sweep had them.

    Args:
        stored: The folder's result.
        layout: That of the sweep that made it.
        horizons: That sweep's, if they are a dimension.
        parts: What a sweep that includes it gives, at each of its horizons.
        checksums: Those of its values, if they are to be checked.

    Raises:
        Altered: If it is not the whole of that sweep's result.
    """
    labels: dict[Any, Any] = dict(layout.labels)
    if "beta" in stored.dims and np.isnan(labels.get("beta", 0)).all():  # Each policy had its own.
        labels["beta"] = stored["beta"].values[:1]
    for part in parts:
        for dim, own in part.inner_labels(list(layout.paths["adversary"])).items():
            labels[dim] = np.union1d(labels.get(dim, own), own)
    labels |= {"horizon": horizons} if horizons else {}
    ours = [str(name) for name in stored.data_vars if parts[0].has(name)]
    for name in parts[0].always_there:
        if name not in ours:
            raise Altered(f"it lacks the variable {name}")
    for dim in dict.fromkeys(str(dim) for name in ours for dim in stored[name].dims):
        labels.setdefault(dim, np.arange(stored.sizes[dim]))
    for dim, wanted in labels.items():
        if dim in stored.dims or dim in (*layout.labels, "horizon"):
            stored = _in_order(stored, dim, np.asarray(wanted))
    for name, values in layout.samples.items():
        if name not in stored.coords or _positions(name, values, stored[name].values) is not None:
            raise Altered(f"its samples of {name} are not the sweep's")

    first = [dim for dim in (*layout.labels, "round") if dim in stored.dims]
    inner = sorted({*stored.dims} - {*first, "horizon"}, key=str)
    order = [*first, *inner, *["horizon"] * bool(horizons)]
    for name in ours:
        if lost := {*layout.labels, *order[len(first) + len(inner) :]} - {*stored[name].dims}:
            raise Altered(f"its {name} lacks the dimension {lost.pop()}")
    if any(list(stored[x].dims) != [d for d in order if d in stored[x].dims] for x in ours):
        stored = stored.transpose(*order)
    if changed := checksums and first_changed(stored, checksums):
        raise Altered(f"its {changed} has been changed or left out")
    return stored


def is_annotated(stored: xr.Dataset, results: Results) -> bool:
    """Whether it has a variable or an attribute that a sweep would not give."""
    notes = {name for variable in stored.variables.values() for name in variable.attrs}
    return bool(
        stored.attrs.keys() - _OUR_ATTRIBUTES
        or notes - {"flag_values", "flag_meanings"}
        or not all(name in stored.dims or results.has(name) for name in stored.variables)
    )


def _in_order(stored: xr.Dataset, dim: Hashable, wanted: np.ndarray) -> xr.Dataset:
    if dim not in stored.dims:
        raise Altered(f"it lacks the dimension {dim}")
    # Earlier releases did not label every inner dimension.
    if dim not in stored.indexes and str(dim).rpartition("_")[2].startswith("axis"):
        return stored
    if dim not in stored.indexes:
        raise Altered(f"its dimension {dim} has no labels")
    positions = _positions(str(dim), wanted, stored[dim].values)
    return stored if positions is None else stored.isel({dim: positions})


def _positions(name: str, wanted: np.ndarray, found: np.ndarray) -> np.ndarray | None:
    """Where each wanted label is, or None if they are in order."""
    if name in ROLES:
        wanted, found = wanted.astype(str), found.astype(str)
    if pd.Index(wanted).equals(pd.Index(found)):
        return None
    try:
        positions = positions_of({name: wanted}, {name: found})
    except NoExtension as reason:
        raise Altered(str(reason).replace("stored runs", "runs")) from None
    if len(found) > len(wanted):
        raise Altered(f"it has values of {name} that the sweep has not")
    return None if np.array_equal(positions, np.arange(len(wanted))) else positions


def horizons_of(experiment: Mapping[str, Any]) -> list[int] | None:
    """Those along its result's dimension `horizon`, if it has that."""
    return [part["horizon"] for part in experiment.get("horizons", ())] or None
