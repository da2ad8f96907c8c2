"""The search for the adversary that hurts a policy most."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from cocojax.adversaries.replay import STATEMENTS
from cocojax.core.errors import InputError
from cocojax.core.pytree import Array
from cocojax.engine.options import Options
from cocojax.engine.outcome import Outcome
from cocojax.engine.record import Record
from cocojax.engine.simulate import with_open_state
from cocojax.engine.status import Status, warn_of_failures
from cocojax.identity.code import one_call
from cocojax.identity.jit import jit
from cocojax.protocols import Adversary, Policy, State
from cocojax.search.coordinates import Coordinates, MovingFields, parameters
from cocojax.search.descent import Effort, Optimizer, Trial, descend
from cocojax.search.scoring import Objective, Scoring, all_ok, history
from cocojax.sweeps.grid.axes import checked_seeds


@dataclasses.dataclass(frozen=True, eq=False)
class Attack:
    """What `attack` found.

    Attributes:
        adversary: The worst one. Play it at the same horizon.
        value: Its objective, as the mean over seeds.
        bound: The certified bound on that CCV or regret, or NaN: `outcome.message` says why.
        outcome: Its runs, along a leading axis of seeds.
        history: The objective over (restart, step). It is NaN where a run's status was not OK.
    """

    adversary: Any = dataclasses.field(repr=False)
    value: float
    bound: float
    outcome: Outcome = dataclasses.field(repr=False)
    history: xr.DataArray = dataclasses.field(repr=False)

    @property
    def ratio(self) -> float:
        """`value` over `bound`. Above 1, the instance refutes the theorem."""
        return self.value / self.bound if self.bound else math.nan


@one_call()
def attack(
    policy: Policy[State],
    adversary: Adversary,
    horizon: int | None = None,
    *,
    objective: Objective = "ccv",
    move: MovingFields = None,
    optimizer: Optimizer | None = None,
    steps: int = 200,
    restarts: int = 8,
    spread: float = 1.0,
    seeds: int | Sequence[int] = 1,
    key: jax.Array | None = None,
    record: Record | None = None,
    rescale: bool = False,
    comparator: bool = True,
    progress: bool = True,
    fresh_seeds: bool = False,
    kernel: str = "auto",
) -> Attack:
    """Move an adversary's parameters by gradient ascent, to make `policy` do badly.

    Only an instance on which every run's status is OK or BOUND_EXCEEDED can be returned, so the
    search gains nothing by leaving the feasible or the allowed values. It finds a local maximum,
    which is a lower bound on the worst case.

    Args:
        policy: The learner, which stays as it is.
        adversary: The first start. `PiecewiseExperts`, `ReactiveExperts` and `PiecewiseConvex` are
            valid for all parameters, and so suit a search best.
        horizon: As in `simulate`.
        objective: A score such as "ccv" or "regret", or a function from an `Outcome` to a number.
        move: The names of the parameters that move, or a dict from a name to its (low, high) or
            None. By default all move. Each stays within its own limits.
        optimizer: Any from optax. By default Adam, at a rate that falls from 0.2.
        steps: How many points each restart tries.
        restarts: How many searches run side by side.
        spread: The standard deviation of the other starts around the first. A parameter with a
            bounded range moves this fraction of the way to a uniformly random point in it.
        seeds: As in `sweep`. The objective is the mean over them. By default every step uses them.
        key: The source of the starts, and of fresh seeds.
        record: As in `simulate`.
        rescale: As in `simulate`.
        comparator: True or False, as in `simulate`.
        progress: Report long work on standard error: a bar in a terminal, and lines in a log.
        fresh_seeds: Draw as many new seeds at every step. The result is then reported on `seeds`,
            which the search never saw. Use it if either player is random.
        kernel: As in `simulate`.

    Raises:
        InputError: If none of the instances that were tried is valid.

    Examples:
        >>> import cocojax as cj
        >>> policy, family = cj.policies.LyapunovHedge(), cj.adversaries.PiecewiseExperts(3)
        >>> found = cj.attack(policy, family, horizon=50, steps=10, restarts=2)
        >>> bool(found.history[0, 0] < found.value <= found.bound)
        True
    """
    options = Options.of(record=record, rescale=rescale, comparator=comparator, kernel=kernel)
    scoring = Scoring.of(objective, horizon, options)
    ours, theirs, _ = scoring.enter(policy, adversary)
    policy, seed_array = ours.given, checked_seeds(seeds).astype(np.int32)
    # Moving what a `Replay` states would change the claim, and not the instance.
    unstated = [name for name in parameters(adversary) if not {*name.split(".")} & {*STATEMENTS}]
    moving = Coordinates.of(adversary, unstated if move is None else move)
    judge = _Judge(scoring, bool(theirs.always_feasible))
    effort = Effort(optimizer, steps, restarts, spread, seed_array, fresh_seeds, key, progress)
    found = descend(judge, adversary, policy, moving, effort)
    best = adversary if found.player is None else found.player
    value, outcome = _scored(policy, best, seed_array, scoring=scoring)
    if found.player is None:
        raise InputError(
            f"No instance was valid. At the start the objective is {value:g} and the status is "
            f"{Status(int(outcome.status.max())).name}. Start from one with a finite objective "
            "that simulate plays without a warning."
        )
    warn_of_failures(outcome.status, outcome.min_budget)
    tried = history(objective, -found.trials.loss, found.trials.valid)
    bound = np.mean(vars(outcome).get(f"{tried.name}_bound", math.nan))
    return Attack(best, float(value), float(bound), with_open_state(outcome), tried)


@dataclasses.dataclass(frozen=True)
class _Judge:
    scoring: Scoring
    always_feasible: bool

    def __call__(self, adversary: Adversary, policy: Policy[State], seeds: Array) -> Trial:
        outcomes = self.scoring.outcomes(policy, adversary, seeds)
        # Without the status, a search for CCV never solves for the comparator.
        valid = jnp.bool(True) if self.always_feasible else all_ok(outcomes)
        return Trial(-self.scoring.value(outcomes), valid, jnp.zeros(()))


@jit("scoring")
def _scored(
    policy: Policy[State], adversary: Adversary, seeds: Array, scoring: Scoring
) -> tuple[jax.Array, Outcome]:
    outcomes = scoring.outcomes(policy, adversary, seeds)
    return scoring.value(outcomes), outcomes
