"""Gathering tiles' outcomes into a labelled Dataset."""

import functools
import math
from collections.abc import Sequence
from dataclasses import MISSING, fields
from typing import Any

import numpy as np
import xarray as xr

from cocojax.certificates.withheld import Withheld
from cocojax.engine.outcome import SCORES, Outcome
from cocojax.engine.planning import Plan
from cocojax.engine.status import Status
from cocojax.errors import InputError
from cocojax.geometry.simplex import Simplex
from cocojax.pytree import working_dtype
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.store.claims import BUDGET, CLAIMS, claims, reduced
from cocojax.sweeps.store.journal import Piece

_ROUND, _EXPERT, _COORDINATE, _CONSTRAINT = "round", "expert", "coordinate", "constraint"
_CURVES = [f"{name}_curve" for name in SCORES]
_SIGNED = {"signed_violations": (_CONSTRAINT,), "signed_violations_curve": (_ROUND, _CONSTRAINT)}
_EXTRA_DIMS = {
    "best_action": (_EXPERT,),
    "mean_action": (_EXPERT,),
    "actions": (_ROUND, _EXPERT),
    "samples": (_ROUND,),
    **dict.fromkeys(_CURVES, (_ROUND,)),
    **_SIGNED,
}
# Every run has these: a byte for each flag, and one number for each of the others.
_FLAGS = ("feasible", "status", "withheld")
_REQUIRED = [field.name for field in fields(Outcome) if field.default is MISSING]
_NUMBERS = [name for name in _REQUIRED if name not in (*_FLAGS, *_EXTRA_DIMS)]
_NUMBERS_OF_ALTERNATIVES = ("comparator_violation", "path_length")
_OF_ALTERNATIVES = {"comparator", *_NUMBERS_OF_ALTERNATIVES}
_CODES: dict[str, list[Any]] = {"status": sorted(Status), "withheld": sorted(Withheld)}
_TAKEN_NAMES = {*Outcome.__dataclass_fields__, *_CURVES, *CLAIMS, BUDGET, "horizon", "expert_name"}
_TAKEN_NAMES |= {_ROUND, _EXPERT, _COORDINATE}
# An axis may have one of these names, in a sweep that has no need of it.
_TAKEN_NAMES -= {*_OF_ALTERNATIVES, *_SIGNED, "trace"}


class Results:
    """A table for each variable, by policy variant, adversary variant and seed.

    Attributes:
        kernels: Each policy's name, with each kernel that has played it.
    """

    def __init__(self, grid: Grid, plans: Sequence[Plan]) -> None:
        self._constraints = max(plan.constraints for plan in plans)
        self._dimension = max(plan.work.action_bytes for plan in plans) // working_dtype().itemsize
        self._traces = _largest([plan.trace_shapes for plan in plans])
        needed = {*self._traces, *(() if grid.options.comparator.is_usual else _OF_ALTERNATIVES)}
        needed |= {*grid.gradients.variables}
        if taken := (_TAKEN_NAMES | needed) & grid.coordinates.keys():
            name = taken.pop()
            raise InputError(
                f"The axis {name!r} has the name of a result. "
                f"Call it 'policy.{name}' or 'adversary.{name}'."
            )
        self.grid, self._claims, self.done = grid, claims(grid), np.zeros(grid.counts, bool)
        self._horizons = np.array([problem.horizon for problem in grid.problems])
        self._rounds = grid.options.record.chosen_rounds(self._horizons.max())
        self._tables: dict[str, np.ndarray] = {}
        self.kernels: set[tuple[str, str]] = set()
        self._expert_names = [list(player.expert_names) for player in grid.adversaries.players]

    @functools.cached_property
    def run_bytes(self) -> int:
        """What one run takes in the Dataset."""
        size, record = working_dtype().itemsize, self.grid.options.record
        action = size * self._dimension
        each_round = len(_CURVES) * size + action * record.actions + 4 * record.samples
        each_round += size * (self._constraints + sum(map(math.prod, self._traces.values())))
        numbers = len(_NUMBERS) + self._constraints + self.grid.gradients.values
        if not self.grid.options.comparator.is_usual:
            numbers += len(_NUMBERS_OF_ALTERNATIVES)
            each_round += action * record.actions
        fixed = numbers * size + len(_FLAGS) + action * (1 + record.mean_action)
        return fixed + (0 if self._rounds is None else len(self._rounds) * each_round)

    @property
    def cells(self) -> int:
        """How many runs the Dataset shows, with those that repeat along an axis."""
        return math.prod(map(len, self.grid.coordinates.values()))

    @property
    def labels(self) -> xr.Dataset:
        """The names that the Dataset will have."""
        experts = sorted({"", *(name for names in self._expert_names for name in names)})
        return xr.Dataset(coords=self.grid.coordinates | {"expert_name": np.array(experts, object)})

    def add(self, piece: Piece) -> None:
        index = np.unravel_index(piece.runs, self.grid.counts)
        self.done[index] = True
        self.kernels |= {
            (self.grid.policies.variants[i].name, piece.kernel) for i in set(index[0].tolist())
        }
        for name, values in piece.variables.items():
            cells: Any = (*index, *map(slice, values.shape[1:]))
            self._table(name, values)[cells] = values

    def dataset(self) -> xr.Dataset:
        """The tables move into it, so that no more than one is held twice."""
        grid, dims = self.grid, tuple(self.grid.coordinates)
        seeds = np.arange(len(grid.seeds)).reshape([-1 if dim == "seed" else 1 for dim in dims])
        cells = (grid.policies.cells, grid.adversaries.cells, seeds)
        if {_CONSTRAINT, *_SIGNED} & {*dims}:
            self._tables = {n: table for n, table in self._tables.items() if n not in _SIGNED}
        variables = {
            name: ((*dims, *self._extra_dims(name)), self._tables.pop(name)[cells])
            for name in list(self._tables)
        }
        experts = self._dimension
        coordinates = grid.coordinates | {_EXPERT: np.arange(experts)}
        if "signed_violations" in variables:
            coordinates[_CONSTRAINT] = np.arange(variables["signed_violations"][1].shape[-1])
        for name, (_, field) in grid.gradients.variables.items():
            indices = map(np.arange, grid.gradients.shapes[field])
            coordinates.update(zip(grid.gradients.dims(name), indices, strict=True))
        if not grid.options.comparator.is_usual:
            coordinates["comparator"] = grid.options.comparator.kind
        if self._rounds is not None:
            coordinates[_ROUND] = self._rounds
        horizons = xr.Variable(dims, self._horizons[grid.adversaries.cells])
        coordinates |= {"horizon": reduced(horizons, keep=["adversary"]), **self._claims}
        if any(self._expert_names):  # A missing name is empty.
            names = np.array([row + [""] * (experts - len(row)) for row in self._expert_names])
            named = xr.Variable((*dims, _EXPERT), names[grid.adversaries.cells])
            coordinates["expert_name"] = reduced(named, keep=["adversary", _EXPERT])
        dataset = xr.Dataset(variables, coordinates)
        for name, codes in _CODES.items():
            if name in dataset:  # An earlier release's pieces have only the first.
                dataset[name].attrs.update(
                    flag_values=np.array(codes, np.int8),
                    flag_meanings=" ".join(code.name.lower() for code in codes),
                )
        on_simplices = all(isinstance(problem.domain, Simplex) for problem in grid.problems)
        return dataset if on_simplices else dataset.rename({_EXPERT: _COORDINATE})

    def _extra_dims(self, name: str) -> tuple[str, ...]:
        if name in self.grid.gradients.variables:
            return self.grid.gradients.dims(name)
        if name in self._traces:
            return _ROUND, *(f"{name}_axis{axis}" for axis in range(len(self._traces[name])))
        moves = name == "best_action" and self._tables[name].ndim == 5
        return (_ROUND,) * moves + _EXTRA_DIMS.get(name, ())

    def _table(self, name: str, values: np.ndarray) -> np.ndarray:
        """The variable's table, padded with NaN or −1 where adversaries differ in size."""
        old, extra = self._tables.get(name), values.shape[1:]
        extra = extra if old is None else tuple(map(max, old.shape[3:], extra))
        if old is None or extra != old.shape[3:]:
            blank = np.nan if values.dtype.kind == "f" else -1
            self._tables[name] = np.full((*self.grid.counts, *extra), blank, values.dtype)
            if old is not None:
                self._tables[name][tuple(map(slice, old.shape))] = old
        return self._tables[name]


def _largest(traces: list[dict[str, tuple[int, ...]]]) -> dict[str, tuple[int, ...]]:
    """For each name, a shape that holds every policy's."""
    found: dict[str, tuple[int, ...]] = {}
    for name, shape in (item for trace in traces for item in trace.items()):
        if len(other := found.get(name, shape)) != len(shape):
            raise InputError(
                f"{name} has the shape {other} for one policy and {shape} for another. Give all "
                "the same number of axes, such as by jax.numpy.atleast_1d."
            )
        found[name] = tuple(map(max, other, shape))
    return found
