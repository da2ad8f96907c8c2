"""A user's own expert problem."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from cocojax.adversaries.sequences import check_enough_rounds, never_changes
from cocojax.errors import InputError
from cocojax.geometry.experts import PerExpert, expert_problem, expert_round
from cocojax.protocols import Problem
from cocojax.pytree import Array, array_module, is_concrete, pytree_dataclass, static
from cocojax.tables.frames import column_names, read_frame
from cocojax.tables.matching import matched
from cocojax.tables.options import Options
from cocojax.validation import checked_array


@pytree_dataclass
class Table:
    """Replays two tables with a row for each round and a column for each expert.

    DataFrames are paired by their columns' names, or by position if they have none in common.
    Their row labels must agree, and columns of dates or words are set aside.

    Args:
        costs: Shape (T, N).
        constraints: Shape (T, N). An entry's violation is max(0, entry).
        expert_names: What results and figures call the experts. By default a DataFrame's names.

    Examples:
        >>> import cocojax as cj
        >>> table = cj.adversaries.Table([[0.2, 0.6], [0.1, 0.5]], [[1, 0], [0.5, -1]])
        >>> out = cj.simulate(cj.policies.LyapunovHedge(), table)
        >>> int(out.best_expert), round(float(out.best_cost), 2)
        (1, 1.1)
    """

    costs: Array
    constraints: Array
    expert_names: tuple[str, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        if any(isinstance(table, pd.DataFrame) for table in (self.costs, self.constraints)):
            self._take_frames()
        for name in ("costs", "constraints"):
            table = checked_array(name, getattr(self, name))
            if table.size == 0:
                raise InputError(
                    f"{name} is empty, with shape {table.shape}. "
                    "Give at least one round and one expert."
                )
            if table.ndim != 2:
                raise InputError(
                    f"{name} must have a row for each round and a column for each expert, "
                    f"but has shape {table.shape}. Reshape it to (T, N)."
                )
            object.__setattr__(self, name, table)
        if self.costs.shape != self.constraints.shape:
            raise InputError(
                f"costs has shape {self.costs.shape} but constraints has shape "
                f"{self.constraints.shape}. Both need the same rounds (rows) and experts (columns)."
            )
        if (names := self.expert_names) is not None:
            if np.shape(names) != self.costs.shape[1:]:
                raise InputError(
                    f"expert_names must list {self.costs.shape[1]} names, not {names!r}."
                )
            vars(self).update(expert_names=tuple(map(str, names)))

    @property
    def horizon(self) -> int:
        return self.costs.shape[0]

    def problem(self, horizon: int) -> Problem:
        check_enough_rounds(horizon, self.horizon)
        if horizon == self.horizon and is_concrete(self):
            return self._whole_problem
        return self._problem(horizon)

    def draw(self, key: jax.Array, index: jax.Array) -> tuple[PerExpert, PerExpert]:
        return expert_round(jnp.asarray(self.costs)[index], jnp.asarray(self.constraints)[index])

    def _take_frames(self) -> None:
        tables = {"costs": self.costs, "constraints": self.constraints}
        frames = {n: read_frame(n, t, Options())[1] for n, t in tables.items() if is_concrete(t)}
        if len(frames) == 2:
            costs, constraints = frames.values()
            if set(map(str, costs)).isdisjoint(map(str, constraints)) and column_names(costs):
                constraints = constraints.set_axis(range(constraints.shape[1]), axis=1)
            frames = dict(zip(tables, matched(costs, constraints, list(tables)), strict=True))
        vars(self).update({name: frame.to_numpy() for name, frame in frames.items()})
        if self.expert_names is None:
            vars(self).update(expert_names=column_names(next(iter(frames.values()))))

    @functools.cached_property
    def _whole_problem(self) -> Problem:
        # Finding the range reads both tables, which takes a tenth as long as playing them.
        return self._problem(self.horizon)

    def _problem(self, horizon: int) -> Problem:
        xp = array_module(self)
        costs, constraints = (xp.asarray(t)[:horizon] for t in (self.costs, self.constraints))
        cost_range = (costs.min(), costs.max())
        worst = xp.maximum(constraints.max(), 0)
        problem = expert_problem(costs.shape[1], horizon, cost_range, worst)
        fixed = never_changes(xp.maximum(constraints, 0), horizon)
        return dataclasses.replace(problem, fixed_constraints=fixed)
