"""Before anything is compiled: check the players, and plan the run."""

from typing import Any

import jax
import numpy as np

from cocojax.engine.game import Schedule, pose
from cocojax.engine.record import Record, Recorder
from cocojax.errors import InputError
from cocojax.protocols import Domain, Problem
from cocojax.validation import check_parameters, checked_count

# A chunk is long enough to spread the outer loop's cost, and its draws fit in cache.
_CHUNK_ROUNDS = 256
_CHUNK_VALUES = 2**16


def checked_problem(adversary: Any, horizon: int | None, rescale: bool) -> Problem:
    """The problem that `adversary` poses, if it is fit to play."""
    _check_player(adversary, "adversary", ("problem", "draw"))
    if horizon is None:
        horizon = getattr(adversary, "horizon", None)
    if horizon is None:
        raise InputError(f"{type(adversary).__name__} has no length of its own. Pass horizon=T.")
    return pose(adversary, checked_count("horizon", horizon), rescale)


def check_policy(policy: Any) -> None:
    """Raise unless `policy` is one, with valid parameters."""
    _check_player(policy, "policy", ("init", "act", "update"))


def check_fit(policy: Any, problem: Problem) -> None:
    """Raise if `policy` says that it cannot play `problem`."""
    if hasattr(policy, "check"):
        policy.check(problem)


def plan(problem: Problem, record: Record | None, instances: int = 1) -> Schedule:
    """The schedule of a run that shares its program with `instances` sequences of draws."""
    if not isinstance(record, Record | None):
        raise InputError(f"record must be a cocojax.Record, but is {record!r}.")
    record = record or Record()
    values = instances * _center.eval_shape(problem.domain).size
    chunk = _chunk_length(problem.horizon, int(np.clip(_CHUNK_VALUES // values, 1, _CHUNK_ROUNDS)))
    rounds = record.chosen_rounds(problem.horizon)
    return Schedule(
        recorder=None if rounds is None else Recorder.of(rounds, chunk),
        horizon=problem.horizon,
        chunk=chunk,
        rescale=problem.rescale,
        actions=record.actions,
        samples=record.samples,
        mean_action=record.mean_action,
    )


@jax.jit
def _center(domain: Domain) -> jax.Array:
    return domain.center


def _chunk_length(horizon: int, longest: int) -> int:
    """Prefer a divisor of the horizon: leftover rounds need a second copy of the loop."""
    longest = min(longest, horizon)
    return next((n for n in range(longest, longest // 4, -1) if horizon % n == 0), longest)


def _check_player(player: Any, role: str, methods: tuple[str, ...]) -> None:
    if isinstance(player, type):
        raise InputError(f"The {role} is a class. Pass an instance: {player.__name__}(...).")
    name = type(player).__name__
    if missing := [method for method in methods if not hasattr(player, method)]:
        raise InputError(
            f"{name} cannot be the {role}: it has no {', '.join(missing)}. "
            "The policy comes first, then the adversary."
        )
    for path, leaf in jax.tree.leaves_with_path(player):
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | int | float):
            remedy = "Make that field static" if path else "Register its dataclass as a pytree"
            raise InputError(
                f"{name}{jax.tree_util.keystr(path)} is not a number or a pytree of numbers. "
                f"{remedy}, with jax.tree_util.register_dataclass."
            )
    check_parameters(player)
