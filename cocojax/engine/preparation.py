"""Before anything is compiled: check the players, and plan the run."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.analysis.best_point import MOST_DIMENSIONS
from cocojax.engine.game import Game, Schedule, divisor_near, first_move, pose
from cocojax.engine.record import Record, Recorder
from cocojax.errors import InputError
from cocojax.geometry.experts import PerExpert
from cocojax.geometry.simplex import Simplex
from cocojax.protocols import Domain, Problem, is_built_in
from cocojax.pytree import Scalar, in_working_precision, is_key
from cocojax.validation import NON_NEGATIVE, check_parameters, checked_count, checked_number

# A chunk is long enough to spread the outer loop's cost, and its draws fit in cache.
_CHUNK_ROUNDS = 256
_CHUNK_VALUES = 2**17
# A gradient keeps the policy's state for each round of a chunk.
_CHUNK_STATE_VALUES = 2**22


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


def checked_key(key: jax.Array | None) -> jax.Array:
    """One typed key; by default that of seed 0."""
    if key is None:
        return jax.random.key(0)
    if getattr(key, "dtype", None) == jnp.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    if is_key(key) and not key.shape:
        return key
    raise InputError(
        f"key must be one JAX random key, such as jax.random.key(0), but is {key!r}. "
        "For several seeds, use sweep or jax.vmap."
    )


def checked_budget(budget: Scalar) -> Scalar:
    """One for the comparator."""
    if np.ndim(budget):
        raise InputError("budget must be a single number. To try several, use sweep's axes.")
    return checked_number("budget", budget, NON_NEGATIVE)


def prepared(policy: Any, problem: Problem) -> Any:
    """`policy` with whatever it builds ahead, so that this is an argument and not a constant."""
    return policy.prepare(problem) if hasattr(policy, "prepare") else policy


def plan(
    adversary: Any,
    problem: Problem,
    record: Record | None,
    comparator: bool,
    budget: Scalar | None,
    instances: int = 1,
    state_values: int = 1,
) -> Schedule:
    """The schedule of a run that shares its program with `instances` sequences of draws."""
    if not isinstance(record, Record | None):
        raise InputError(f"record must be a cocojax.Record, but is {record!r}.")
    record, move = record or Record(), first_move.eval_shape(adversary, problem)
    # On a box or a ball, say, the best action is no mixture of experts.
    mixes = isinstance(problem.domain, Simplex) or not is_built_in(problem.domain)
    on_experts = mixes and all(isinstance(function, PerExpert) for function in move)
    if record.samples and not isinstance(problem.domain, Simplex):
        raise InputError("samples draws experts, so it needs a Simplex. Record actions instead.")
    dimension = dimension_of(problem)
    searched = comparator and not on_experts and not hasattr(adversary, "best_action")
    if searched and dimension > MOST_DIMENSIONS:
        raise InputError(
            f"The best action in hindsight is searched for in at most {MOST_DIMENSIONS} "
            f"dimensions, not {dimension}. Pass comparator=False for cost and CCV alone."
        )
    values = instances * max(sum(leaf.size for leaf in jax.tree.leaves(move)), 1)
    fitting = min(_CHUNK_VALUES // values, _CHUNK_STATE_VALUES // state_values)
    chunk = divisor_near(problem.horizon, int(np.clip(fitting, 1, _CHUNK_ROUNDS)))
    rounds = record.chosen_rounds(problem.horizon)
    return Schedule(
        recorder=None if rounds is None else Recorder.of(rounds, chunk),
        budget=None if budget is None else in_working_precision(checked_budget(budget)),
        record=dataclasses.replace(record, rounds=None),
        horizon=problem.horizon,
        chunk=chunk,
        rescale=problem.rescale,
        comparator=bool(comparator),
        on_experts=on_experts,
        fixed_constraints=problem.fixed_constraints is True,
    )


def dimension_of(problem: Problem) -> int:
    """The number of coordinates, found without computing anything."""
    return _center.eval_shape(problem.domain).size


def footprint(game: Game) -> tuple[int, int]:
    """How many numbers the largest array of a run's policy has, and how many bytes the run has."""
    run = _start.eval_shape(game)
    values = max((leaf.size for leaf in jax.tree.leaves(run.position.state)), default=1)
    return max(values, 1), sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run))


@jax.jit
def _start(game: Game) -> Any:
    return game.start()


@jax.jit
def _center(domain: Domain) -> jax.Array:
    return domain.center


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
