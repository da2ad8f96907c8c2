"""A number to optimise, from a pair of players' runs under several seeds."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from cocojax.comparator.choice import NONE, Comparator
from cocojax.configuration import library_settings
from cocojax.engine.outcome import SCORES, Outcome
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy, enter
from cocojax.engine.simulate import Settings
from cocojax.engine.status import Status
from cocojax.errors import InputError, suggest
from cocojax.protocols import Adversary, Policy, Problem, State
from cocojax.pytree import Array, is_concrete

Objective = str | Callable[[Outcome], Any]


@dataclasses.dataclass(frozen=True)
class Scoring:
    """How to play, and what to measure."""

    objective: Objective
    settings: Settings

    def __post_init__(self) -> None:
        if not callable(self.objective) and self.objective not in SCORES:
            known = suggest(str(self.objective), SCORES)
            raise InputError(
                f"There is no objective {self.objective!r}. {known} "
                "Or give a function of the outcome."
            )
        if self.objective == "regret" and self.settings.comparator == NONE:
            raise InputError("Regret needs the comparator. Leave comparator=False out.")

    def enter(
        self, policy: Policy[State], adversary: Adversary
    ) -> tuple[ResolvedPolicy, ResolvedAdversary, Problem]:
        """Raise what `simulate` would, while the values are still known."""
        if not is_concrete((policy, adversary)):
            raise InputError("A search cannot run inside jit, vmap or grad. Use simulate there.")
        return enter(policy, adversary, self.settings.horizon, self.settings.rescale)

    @library_settings()
    def outcomes(self, policy: Policy[State], adversary: Adversary, seeds: Array) -> Outcome:
        """The runs, along a leading axis of seeds."""
        return jax.vmap(lambda s: self.settings.play(policy, adversary, jax.random.key(s)))(seeds)

    def value(self, outcomes: Outcome) -> jax.Array:
        """The objective's mean over seeds."""
        objective = self.objective
        values = jax.vmap(objective)(outcomes) if callable(objective) else vars(outcomes)[objective]
        if getattr(values, "ndim", None) != 1 or not jnp.issubdtype(values.dtype, jnp.floating):
            raise InputError("objective must return one floating-point number for an outcome.")
        return jnp.mean(values)


def all_ok(outcomes: Outcome) -> jax.Array:
    """Whether every run counts. One that exceeds its bound is just what an attack looks for."""
    return jnp.all((outcomes.status == Status.OK) | (outcomes.status == Status.BOUND_EXCEEDED))


def history(objective: Objective, values: Array, counted: Array) -> xr.DataArray:
    """Values over (restart, step), with NaN for those that do not count."""
    restarts, steps = map(np.arange, values.shape)
    name = objective if isinstance(objective, str) else "objective"
    values = np.where(counted, values, np.nan)
    return xr.DataArray(values, {"restart": restarts, "step": steps}, name=name)


def usual(comparator: bool) -> str:
    """The name of True or False. A search's rules for feasibility know no other."""
    if not (chosen := Comparator.of(comparator)).is_usual:
        raise InputError(
            "A search takes comparator=True or False. For another, differentiate simulate itself."
        )
    return chosen.kind
