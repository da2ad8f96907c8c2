"""Gathering tiles' outcomes into a labelled Dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from cocojax.certificates.withheld import Withheld
from cocojax.engine.outcome import Curves, Outcome
from cocojax.engine.record import Record
from cocojax.engine.status import Status
from cocojax.errors import InputError
from cocojax.geometry.simplex import Simplex
from cocojax.protocols import Problem
from cocojax.pytree import working_dtype
from cocojax.sweeps.claims import BUDGET, CLAIMS, claims, reduced
from cocojax.sweeps.grid import Grid
from cocojax.sweeps.journal import Piece

_ROUND, _EXPERT, _COORDINATE = "round", "expert", "coordinate"
_CURVES = [f"{name}_curve" for name in Curves.__annotations__]
_EXTRA_DIMS = {
    "best_action": (_EXPERT,),
    "mean_action": (_EXPERT,),
    "actions": (_ROUND, _EXPERT),
    "samples": (_ROUND,),
    **dict.fromkeys(_CURVES, (_ROUND,)),
}
_CODES: dict[str, list[Any]] = {"status": sorted(Status), "withheld": sorted(Withheld)}
_TAKEN_NAMES = {
    *Outcome.__annotations__,
    *_CURVES,
    *CLAIMS,
    BUDGET,
    _ROUND,
    _EXPERT,
    _COORDINATE,
    "horizon",
    "expert_name",
}


class Results:
    """A table for each variable, by policy variant, adversary variant and seed."""

    def __init__(
        self,
        grid: Grid,
        problems: Sequence[Problem],
        rounds: np.ndarray | None,
        budget: float | None,
    ) -> None:
        if taken := _TAKEN_NAMES & grid.coordinates.keys():
            name = taken.pop()
            raise InputError(
                f"The axis {name!r} has the name of a result. "
                f"Call it 'policy.{name}' or 'adversary.{name}'."
            )
        self._grid, self._claims = grid, claims(grid, problems, budget)
        self._on_simplices = all(isinstance(problem.domain, Simplex) for problem in problems)
        self._horizons = np.array([problem.horizon for problem in problems])
        self.counts = (len(grid.policies.variants), len(problems), len(grid.seeds))
        self._tables: dict[str, np.ndarray] = {}
        self._rounds, self.done = rounds, np.zeros(self.counts, bool)

    def add(self, piece: Piece) -> None:
        index = np.unravel_index(piece.runs, self.counts)
        self.done[index] = True
        for name, values in piece.variables.items():
            cells: Any = (*index, *map(slice, values.shape[1:]))
            self._table(name, values)[cells] = values

    def dataset(self) -> xr.Dataset:
        """The tables move into it, so that no more than one is held twice."""
        grid, dims = self._grid, tuple(self._grid.coordinates)
        seeds = np.arange(len(grid.seeds)).reshape([-1 if dim == "seed" else 1 for dim in dims])
        cells = (grid.policies.cells, grid.adversaries.cells, seeds)
        variables = {
            name: ((*dims, *_EXTRA_DIMS.get(name, ())), self._tables.pop(name)[cells])
            for name in list(self._tables)
        }
        coordinates = {
            **grid.coordinates,
            _EXPERT: np.arange(variables["best_action"][1].shape[-1]),
        }
        if self._rounds is not None:
            coordinates[_ROUND] = self._rounds
        horizons = xr.Variable(dims, self._horizons[grid.adversaries.cells])
        coordinates |= {"horizon": reduced(horizons, keep=["adversary"]), **self._claims}
        if (names := self._expert_names(len(coordinates[_EXPERT]))) is not None:
            named = xr.Variable((*dims, _EXPERT), names[grid.adversaries.cells])
            coordinates["expert_name"] = reduced(named, keep=["adversary", _EXPERT])
        dataset = xr.Dataset(variables, coordinates)
        for name, codes in _CODES.items():
            if name in dataset:  # An earlier release's pieces have only the first.
                dataset[name].attrs.update(
                    flag_values=np.array(codes, np.int8),
                    flag_meanings=" ".join(code.name.lower() for code in codes),
                )
        return dataset if self._on_simplices else dataset.rename({_EXPERT: _COORDINATE})

    def _expert_names(self, experts: int) -> np.ndarray | None:
        """A row for each adversary, if any names its experts. A missing name is empty."""
        players = (variant.player for variant in self._grid.adversaries.variants)
        rows = [list(getattr(player, "expert_names", None) or ()) for player in players]
        return np.array([r + [""] * (experts - len(r)) for r in rows]) if any(rows) else None

    def _table(self, name: str, values: np.ndarray) -> np.ndarray:
        """The variable's table, padded with NaN or −1 where adversaries differ in size."""
        old = self._tables.get(name)
        extra = (
            values.shape[1:] if old is None else tuple(map(max, old.shape[3:], values.shape[1:]))
        )
        if old is None or extra != old.shape[3:]:
            blank = np.nan if values.dtype.kind == "f" else -1
            self._tables[name] = np.full((*self.counts, *extra), blank, values.dtype)
            if old is not None:
                self._tables[name][tuple(map(slice, old.shape))] = old
        return self._tables[name]


def bytes_per_run(dimension: int, rounds: np.ndarray | None, record: Record) -> int:
    """What one run takes in a Dataset."""
    size, count = working_dtype().itemsize, 0 if rounds is None else len(rounds)
    action = size * dimension
    # Ten scores and an expert, with a byte each for `feasible`, `status` and `withheld`.
    fixed = 11 * size + 3 + action * (1 + record.mean_action)
    return fixed + count * (len(_CURVES) * size + action * record.actions + 4 * record.samples)
