"""A user's own expert problem."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from cocojax.adversaries.sequences import never_changes
from cocojax.errors import InputError
from cocojax.geometry.experts import PerExpert, expert_problem, expert_round
from cocojax.protocols import Problem
from cocojax.pytree import Array, array_module, is_concrete, pytree_dataclass
from cocojax.validation import check_enough_rounds, checked_array


@pytree_dataclass
class Table:
    """Replays two tables with a row for each round and a column for each expert.

    Args:
        costs: Shape (T, N).
        constraints: Shape (T, N). An entry's violation is max(0, entry).
    """

    costs: Array
    constraints: Array

    def __post_init__(self) -> None:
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

    @functools.cached_property
    def _whole_problem(self) -> Problem:
        # Finding the range reads both tables, which takes a tenth as long as playing them.
        return self._problem(self.horizon)

    def _problem(self, horizon: int) -> Problem:
        xp = array_module(self)
        costs, constraints = (
            xp.asarray(self.costs)[:horizon],
            xp.asarray(self.constraints)[:horizon],
        )
        cost_range = (costs.min(), costs.max())
        worst = xp.maximum(constraints.max(), 0)
        problem = expert_problem(costs.shape[1], horizon, cost_range, worst)
        fixed = never_changes(xp.maximum(constraints, 0), horizon)
        return dataclasses.replace(problem, fixed_constraints=fixed)
