"""From the plans of one or several horizons to one Dataset, through a folder if there is one."""

import functools
import importlib.metadata
import json
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cocojax.certificates.withheld import Withheld
from cocojax.errors import InputError
from cocojax.machine import host_memory
from cocojax.pytree import working_dtype
from cocojax.storage.result_files import check_storable
from cocojax.sweeps.devices import Placement
from cocojax.sweeps.folder import Folder
from cocojax.sweeps.journal import Journal
from cocojax.sweeps.plan import Plan
from cocojax.sweeps.workers import count_threads
from cocojax.version import __version__

Out = str | os.PathLike[str] | None

# Python, JAX and a few compiled programs.
_PROCESS_BYTES = 500 * 10**6
_INDEX_BYTES = 8


class Estimate(NamedTuple):
    """The runs that a sweep plays, and about how many bytes of memory and of disk it needs."""

    runs: int
    memory: int
    disk: int


class Study:
    """With `horizons`, one for each plan, the Dataset has a last dimension `horizon`."""

    def __init__(
        self, placement: Placement, plans: Sequence[Plan], horizons: Sequence[int] | None = None
    ) -> None:
        self._placement, self._plans, self._horizons = placement, plans, horizons
        for role in ("policy", "adversary"):
            if len({tuple(plan.grid.coordinates[role]) for plan in plans}) > 1:
                raise InputError(
                    f"The {role} names differ between horizons. Give the same at each."
                )

    def estimate(self) -> Estimate:
        plans = self._plans
        with self._placement.in_use():
            tiles = max(count_threads(p.blocks) * b.batch_bytes for p in plans for b in p.blocks)
        pieces = sum(plan.runs * (plan.run_bytes + _INDEX_BYTES) for plan in plans)
        memory = _PROCESS_BYTES + tiles + 2 * self._result_bytes
        return Estimate(sum(plan.runs for plan in plans), memory, pieces + self._result_bytes)

    def run(self, out: Out, progress: bool, notes: Mapping[str, str] | None = None) -> xr.Dataset:
        """Play it. `notes` join the Dataset's attributes."""
        if 2 * self._result_bytes > host_memory():
            raise InputError(
                f"The results would take {self._result_bytes / 1e9:.3g} GB, and twice that must "
                f"fit in the {host_memory() / 1e9:.3g} GB here. Record less, or split the grid."
            )
        parts = [plan.description(digests=out is not None) for plan in self._plans]
        experiment = parts[0] if self._horizons is None else {"horizons": parts}
        attrs = {"experiment": json.dumps(experiment), "precision": str(working_dtype())}
        attrs |= notes or {}
        placement = self._placement
        with placement.in_use():
            if placement.from_leader(attrs["experiment"].encode).decode() != attrs["experiment"]:
                raise InputError("The hosts were given different experiments. Give all the same.")
            if out is None:
                return self._played(None, progress, attrs)
            for plan in self._plans:
                check_storable(plan.labels)
            folder = Folder(Path(out), experiment)
            try:
                placement.from_leader(folder.open)
                return self._finished(folder, progress, attrs)
            finally:
                folder.close()

    @property
    def _result_bytes(self) -> int:
        return sum(plan.cells for plan in self._plans) * max(p.run_bytes for p in self._plans)

    def _finished(self, folder: Folder, progress: bool, attrs: dict[str, str]) -> xr.Dataset:
        earlier = []

        def look() -> bytes:
            if (found := folder.finished()) is None:
                return b""
            if not folder.is_ours(found):
                raise InputError(f"{folder.result} is not this sweep's. Move it, and start again.")
            earlier.append(found)
            return b"finished"

        finished = self._placement.from_leader(look)
        if finished and not self._placement.spans_hosts:
            return earlier[0]
        results = self._played(folder, progress, attrs)
        if not finished:
            self._placement.from_leader(lambda: folder.finish(results))
        return results

    def _played(self, folder: Folder | None, progress: bool, attrs: dict[str, str]) -> xr.Dataset:
        maker = {"versions": _versions(), "device": str(self._placement)}
        journals = [Journal(folder, self._placement, n, maker) for n in range(len(self._plans))]
        parts = [plan.play(j, progress) for plan, j in zip(self._plans, journals, strict=True)]
        makers = [each for journal in journals for each in journal.makers]
        attrs = attrs | {key: "; ".join(sorted({each[key] for each in makers})) for key in maker}
        if self._horizons is None:
            return parts[0].assign_attrs(attrs)
        along: list[Any] = [
            part.drop_vars("horizon").expand_dims(horizon=[horizon], axis=-1)
            for part, horizon in zip(parts, self._horizons, strict=True)
        ]
        # An earlier release may have played a whole horizon.
        options: Any = {"join": "outer", "fill_value": {"withheld": np.int8(Withheld.UNRECORDED)}}
        joined = xr.concat(along, "horizon", "all", "different", "equals", **options)
        return joined.assign_attrs(attrs)


@functools.cache
def _versions() -> str:
    others = (
        f"{name} {importlib.metadata.version(name)}"
        for name in ("jax", "jaxlib", "numpy", "xarray")
    )
    return ", ".join([f"cocojax {__version__}", *others, f"Python {platform.python_version()}"])
