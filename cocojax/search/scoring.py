"""A number to optimise, from a pair of players' runs under several seeds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from cocojax.engine.outcome import Curves, Outcome
from cocojax.engine.preparation import check_fit, check_policy, checked_problem
from cocojax.engine.record import Record
from cocojax.engine.simulate import simulate
from cocojax.engine.status import Status
from cocojax.errors import InputError, suggest
from cocojax.protocols import Problem
from cocojax.pytree import is_concrete

Objective = str | Callable[[Outcome], Any]


@dataclasses.dataclass(frozen=True)
class Scoring:
    """The arguments of `simulate` that are static, and the objective."""

    objective: Objective
    horizon: int | None
    record: Record | None
    rescale: bool
    comparator: bool

    def __post_init__(self) -> None:
        if not callable(self.objective) and self.objective not in Curves.__annotations__:
            known = suggest(str(self.objective), Curves.__annotations__)
            raise InputError(
                f"There is no objective {self.objective!r}. {known} "
                "Or give a function of the outcome."
            )
        if self.objective == "regret" and not self.comparator:
            raise InputError("Regret needs the comparator. Leave comparator=False out.")

    def checked_problem(self, policy: Any, adversary: Any) -> Problem:
        """Raise what `simulate` would, while the values are still known."""
        if not is_concrete((policy, adversary)):
            raise InputError("A search cannot run inside jit, vmap or grad. Use simulate there.")
        check_policy(policy)
        problem = checked_problem(adversary, self.horizon, self.rescale)
        check_fit(policy, problem)
        return problem

    def outcomes(self, policy: Any, adversary: Any, seeds: jax.Array) -> Outcome:
        """The runs, along a leading axis of seeds."""
        options: Any = {name: getattr(self, name) for name in ("record", "rescale", "comparator")}
        return jax.vmap(
            lambda seed: simulate(policy, adversary, self.horizon, jax.random.key(seed), **options)
        )(seeds)

    def value(self, outcomes: Outcome) -> jax.Array:
        """The objective's mean over seeds."""
        objective = self.objective
        values = (
            jax.vmap(objective)(outcomes) if callable(objective) else getattr(outcomes, objective)
        )
        if getattr(values, "ndim", None) != 1 or not jnp.issubdtype(values.dtype, jnp.floating):
            raise InputError("objective must return one floating-point number for an outcome.")
        return jnp.mean(values)


def all_ok(outcomes: Outcome) -> jax.Array:
    """Whether every run counts. One that exceeds its bound is just what an attack looks for."""
    return jnp.all((outcomes.status == Status.OK) | (outcomes.status == Status.BOUND_EXCEEDED))


def history(name: str, values: Any, counted: Any) -> xr.DataArray:
    """Values over (restart, step), with NaN for those that do not count."""
    steps = {
        dim: np.arange(size) for dim, size in zip(("restart", "step"), values.shape, strict=True)
    }
    return xr.DataArray(np.where(counted, values, np.nan), steps, name=name)


def objective_name(objective: Objective) -> str:
    return objective if isinstance(objective, str) else "objective"
