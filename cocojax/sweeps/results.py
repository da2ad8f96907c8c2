"""Gathering tiles' outcomes into a labelled Dataset."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from cocojax.engine.outcome import Curves, Outcome, Status
from cocojax.errors import InputError
from cocojax.geometry.simplex import Simplex
from cocojax.protocols import Problem
from cocojax.sweeps.claims import CLAIMS, claims, reduced
from cocojax.sweeps.grid import Grid
from cocojax.sweeps.stacks import Stack
from cocojax.sweeps.tiling import Tile

_ROUND, _EXPERT, _COORDINATE = "round", "expert", "coordinate"
_CURVES = [f"{name}_curve" for name in Curves.__annotations__]
_EXTRA_DIMS = {
    "best_action": (_EXPERT,),
    "mean_action": (_EXPERT,),
    "actions": (_ROUND, _EXPERT),
    "samples": (_ROUND,),
    **dict.fromkeys(_CURVES, (_ROUND,)),
}
_TAKEN_NAMES = {
    *Outcome.__annotations__,
    *_CURVES,
    *CLAIMS,
    _ROUND,
    _EXPERT,
    _COORDINATE,
    "horizon",
}


class Results:
    """A table for each variable, by policy variant, adversary variant and seed."""

    def __init__(self, grid: Grid, problems: Sequence[Problem]) -> None:
        if taken := _TAKEN_NAMES & grid.coordinates.keys():
            name = taken.pop()
            raise InputError(
                f"The axis {name!r} has the name of a result. "
                f"Call it 'policy.{name}' or 'adversary.{name}'."
            )
        self._grid, self._claims = grid, claims(grid, problems)
        self._on_simplices = all(isinstance(problem.domain, Simplex) for problem in problems)
        self._horizons = np.array([problem.horizon for problem in problems])
        self._counts = (len(grid.policies.variants), len(problems), len(grid.seeds))
        self._tables: dict[str, np.ndarray] = {}
        self._rounds = np.zeros(0, int)

    def add(self, cells: Tile, outcome: Outcome) -> None:
        """Store a tile's outcome."""
        variables = dict(vars(outcome))
        rounds, curves = variables.pop("rounds"), variables.pop("curves")
        if rounds is not None:
            self._rounds = max(self._rounds, rounds[0, 0, 0], key=len)
            variables |= {f"{name}_curve": curve for name, curve in vars(curves).items()}
        index = [slice(cell.start, cell.stop) for cell in cells]
        for name, values in variables.items():
            if values is not None:
                self._table(name, values)[(*index, *map(slice, values.shape[3:]))] = values

    def dataset(self, policies: Sequence[Stack], adversaries: Sequence[Stack]) -> xr.Dataset:
        grid, dims = self._grid, tuple(self._grid.coordinates)
        seeds = np.arange(len(grid.seeds)).reshape([-1 if dim == "seed" else 1 for dim in dims])
        cells = (
            _rows(policies)[grid.policies.cells],
            _rows(adversaries)[grid.adversaries.cells],
            seeds,
        )
        variables = {
            name: ((*dims, *_EXTRA_DIMS.get(name, ())), table[cells])
            for name, table in self._tables.items()
        }
        coordinates = {
            **grid.coordinates,
            _EXPERT: np.arange(self._tables["best_action"].shape[-1]),
        }
        if self._rounds.size:
            coordinates[_ROUND] = self._rounds
        horizons = xr.Variable(dims, self._horizons[grid.adversaries.cells])
        coordinates |= {"horizon": reduced(horizons, keep=["adversary"]), **self._claims}
        dataset = xr.Dataset(variables, coordinates)
        dataset.status.attrs.update(
            flag_values=[int(status) for status in Status],
            flag_meanings=" ".join(status.name.lower() for status in Status),
        )
        return dataset if self._on_simplices else dataset.rename({_EXPERT: _COORDINATE})

    def _table(self, name: str, values: np.ndarray) -> np.ndarray:
        """The variable's table, padded with NaN or −1 where adversaries differ in size."""
        old = self._tables.get(name)
        extra = (
            values.shape[3:] if old is None else tuple(map(max, old.shape[3:], values.shape[3:]))
        )
        if old is None or extra != old.shape[3:]:
            blank = np.nan if values.dtype.kind == "f" else -1
            self._tables[name] = np.full((*self._counts, *extra), blank, values.dtype)
            if old is not None:
                self._tables[name][tuple(map(slice, old.shape))] = old
        return self._tables[name]


def _rows(stacks: Sequence[Stack]) -> np.ndarray:
    """Each variant's row in the tables, where the stacks lie end to end."""
    return np.argsort(np.concatenate([stack.indices for stack in stacks]))
