"""From the grids at one or several horizons to one Dataset, through a folder if there is one."""

import collections
import contextlib
import functools
import json
import os
import platform
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from cocojax.certificates.withheld import Withheld
from cocojax.disk_cache import drop_damaged_entries
from cocojax.engine.status import warn_of_failures
from cocojax.errors import InputError
from cocojax.identity.code import one_call
from cocojax.machine import host_memory
from cocojax.pytree import working_dtype
from cocojax.storage.description import described
from cocojax.storage.result_files import check_storable, save
from cocojax.storage.sameness import Traced, identity, version_of, with_traces
from cocojax.sweeps.execution.block import blocks_of
from cocojax.sweeps.execution.devices import Devices, Placement
from cocojax.sweeps.execution.trial import check_backends
from cocojax.sweeps.execution.workers import count_threads, play_blocks
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.store.folder import Folder
from cocojax.sweeps.store.journal import Journal
from cocojax.sweeps.store.results import Results
from cocojax.version import __version__

Out = str | os.PathLike[str] | None

# Python, JAX and a few compiled programs.
_PROCESS_BYTES = 500 * 10**6
_INDEX_BYTES = 8
_LARGE_BYTES = 1024


class Estimate(NamedTuple):
    """The runs that a sweep plays, and about how many bytes of memory and of disk it needs."""

    runs: int
    memory: int
    disk: int


class Study:
    """A sweep that is checked and cut into blocks, but not yet compiled. It is run once.

    With several `horizons`, the Dataset has a last dimension `horizon`.
    """

    def __init__(
        self, grid_at: Callable[[Any], Grid], horizons: Sequence[int | None], devices: Devices
    ) -> None:
        self._placement, self._horizons = Placement.of(devices), horizons
        with self._placement.in_use(), one_call():
            grids = list(map(grid_at, horizons))
            self.blocks = [list(blocks_of(grid, self._placement)) for grid in grids]
            self._results = [
                Results(grid, [block.plan for block in blocks])
                for grid, blocks in zip(grids, self.blocks, strict=True)
            ]
        for role in ("policy", "adversary"):
            if len({tuple(grid.coordinates[role]) for grid in grids}) > 1:
                raise InputError(
                    f"The {role} names differ between horizons. Give the same at each."
                )

    def estimate(self) -> Estimate:
        with self._placement.in_use():
            tiles = max(count_threads(each) * b.batch_bytes for each in self.blocks for b in each)
        runs = sum(part.done.size for part in self._results)
        pieces = sum(part.done.size * (part.run_bytes + _INDEX_BYTES) for part in self._results)
        return Estimate(runs, _PROCESS_BYTES + tiles + 2 * self._bytes, pieces + self._bytes)

    def run(self, out: Out, progress: bool, **notes: str) -> xr.Dataset:
        """Play it. `notes` join the Dataset's attributes."""
        options = self._results[0].grid.options
        if 2 * self._bytes > host_memory():
            raise InputError(
                f"The results would take {self._bytes / 1e9:.3g} GB, and twice that must "
                f"fit in the {host_memory() / 1e9:.3g} GB here. Record less, "
                + "take gradients by smaller fields, " * bool(options.gradients)
                + "or split the grid."
            )
        describe = functools.partial(described, digests=False) if out is None else identity
        parts = [describe(part.grid.arguments) for part in self._results]
        experiment = parts[0] if len(parts) == 1 else {"horizons": parts}
        if out is not None:
            with self._placement.in_use():
                experiment = with_traces(experiment, self._traced_players())
        kind = options.comparator.kind
        attrs = {"experiment": json.dumps(experiment), "precision": str(working_dtype())}
        attrs |= {"comparator": kind, **notes}
        placement = self._placement
        drop_damaged_entries()
        with placement.in_use(), one_call():
            if placement.from_leader(attrs["experiment"].encode).decode() != attrs["experiment"]:
                raise InputError("The hosts were given different experiments. Give all the same.")
            check_backends([block for part in self.blocks for block in part])
            if out is None:
                dataset = self._played(None, progress, attrs)
            else:
                folder = Folder(Path(out), experiment, self._has_large_domain)
                with contextlib.closing(folder):
                    dataset = self._resumed(folder, progress, attrs)
        warn_of_failures(dataset.status.values, dataset.min_budget.values, kind, stacklevel=4)
        return dataset

    @property
    def _bytes(self) -> int:
        """Of the Dataset."""
        return sum(part.cells for part in self._results) * max(p.run_bytes for p in self._results)

    @property
    def _has_large_domain(self) -> bool:
        """Whether one may be among a program's constants, and not in that program's text."""
        domains = (problem.domain for part in self._results for problem in part.grid.problems)
        return any(np.asarray(x).nbytes > _LARGE_BYTES for x in jax.tree.leaves(list(domains)))

    def _kernels(self) -> dict[str, str]:
        """Which played each policy. Several did if it met several adversaries, or was resumed."""
        kernels: dict[str, list[str]] = collections.defaultdict(list)
        for policy, kernel in sorted(set().union(*(part.kernels for part in self._results))):
            kernels[policy].append(kernel)
        return {policy: " and ".join(each) for policy, each in kernels.items()}

    def _traced_players(self) -> dict[str, Traced]:
        """Those that have a user's code. An adversary's change shows in a policy's trace too."""
        variants: dict[str, list[Any]] = collections.defaultdict(list)
        for side, role in enumerate(("adversaries", "policies")):
            for block in (block for blocks in self.blocks for block in blocks):
                stack = getattr(block, role)
                for name, player in zip(stack.names, stack.players, strict=True):
                    if code := block.game.code[side]:
                        variants[f"{role} › {name}"].append((code, player))
        return {place: Traced.of(each) for place, each in variants.items()}

    def _resumed(self, folder: Folder, progress: bool, attrs: dict[str, str]) -> xr.Dataset:
        earlier = []

        def look() -> bytes:
            folder.open()
            if (found := folder.finished()) is None:
                return b""
            if not folder.is_ours(found):
                raise InputError(f"{folder.result} is not this sweep's. Move it, and start again.")
            earlier.append(found)
            return b"finished"

        for part in self._results:
            check_storable(part.labels)
        finished = self._placement.from_leader(look)
        if finished and not self._placement.spans_hosts:
            return earlier[0]
        counted = self._placement.from_leader(json.dumps(folder.fingerprints).encode)
        folder.fingerprints = json.loads(counted)
        dataset = self._played(folder, progress, attrs)
        if not finished:
            self._placement.from_leader(lambda: save(dataset, folder.result))
        return dataset

    def _played(self, folder: Folder | None, progress: bool, attrs: dict[str, str]) -> xr.Dataset:
        maker, makers, parts = {"versions": _versions(), "device": str(self._placement)}, [], []
        for number, (blocks, results) in enumerate(zip(self.blocks, self._results, strict=True)):
            journal = Journal(folder, self._placement.from_leader, number, maker)
            play_blocks(blocks, results, journal, progress)
            makers += journal.makers
            parts.append(results.dataset())
        attrs = attrs | {key: "; ".join(sorted({each[key] for each in makers})) for key in maker}
        attrs["kernels"] = json.dumps(self._kernels())
        if len(parts) == 1:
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
    others = (f"{n} {version_of(n)}" for n in ("jax", "jaxlib", "numpy", "xarray"))
    return ", ".join([f"cocojax {__version__}", *others, f"Python {platform.python_version()}"])
