"""Gradient method from several starts in one program, which keeps the best valid point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.errors import InputError
from cocojax.core.members import missing
from cocojax.core.pytree import PyTree, T, in_working_precision
from cocojax.core.validation import NON_NEGATIVE, check_listable, checked_count, checked_number
from cocojax.engine.keys import checked_key
from cocojax.identity.jit import jit
from cocojax.identity.sealed import opened, sealed_unless_built_in
from cocojax.jax_internals.batching import vmap
from cocojax.runtime.configuration import library_settings
from cocojax.runtime.progress import progress_bar
from cocojax.search.coordinates import Coordinates
from cocojax.search.threads import group_size, in_groups, on_all_cores

_LEARNING_RATE = 0.2
# After a search on fresh seeds, the restarts' results are compared on this many more sets of seeds.
_REMATCHES = 8
# The penalty on an excess adapts: it rises while the excess grows, and falls while there is none.
_PENALTY_RISE, _PENALTY_FALL, _PENALTY_RANGE = 1.3, 1.1, 1e9


class Trial(NamedTuple):
    """How a player did.

    Attributes:
        loss: What is minimised.
        valid: Whether its runs' statuses allow it to be returned.
        excess: By how much it breaks a limit, if positive. It then cannot be returned.
    """

    loss: jax.Array
    valid: jax.Array
    excess: jax.Array


# From the moving player, the pytree that stays as it is and the seeds, to a trial. It is hashable.
Judge = Callable[[Any, Any, jax.Array], Trial]


class Optimizer(Protocol):
    """One from optax, which is slow to import."""

    @property
    def init(self) -> Callable[..., PyTree]: ...

    @property
    def update(self) -> Callable[..., PyTree]: ...


class Effort(NamedTuple):
    """The arguments that `attack` and `tune` share, as they were given."""

    optimizer: Optimizer | None
    steps: int
    restarts: int
    spread: float
    seeds: np.ndarray
    fresh_seeds: bool
    key: jax.Array | None
    progress: bool


class Found(NamedTuple):
    """The best player or None, every trial over (restart, step), and its own on the given seeds."""

    player: Any
    trials: Trial
    best: Trial | None


class Method(NamedTuple):
    """How to search. It is hashable, so that equal searches share a compilation.

    Attributes:
        rule: The user's optimizer, or the number of steps for which to make the default one.
        keeps_last: Whether a restart keeps its last valid point. Where each step has other seeds,
            the one with the least loss is only the luckiest.
    """

    judge: Judge
    coordinates: Coordinates
    rule: Optimizer | int
    keeps_last: bool

    @property
    def optimizer(self) -> Optimizer:
        return _default_optimizer(self.rule) if isinstance(self.rule, int) else self.rule


class _Restart(NamedTuple):
    point: list[jax.Array]
    state: list[jax.Array]  # Leaves, since the optimizer's own classes would count as a user's.
    penalty: jax.Array
    excess: jax.Array
    best_point: list[jax.Array]
    best_loss: jax.Array


def descend(
    judge: Judge, player: PyTree, context: PyTree, coordinates: Coordinates, effort: Effort
) -> Found:
    """Try `steps` points from each start. The first start is `player`, and the rest lie around."""
    optimizer, steps, restarts, spread, seeds, fresh, key, progress = effort
    key = checked_key(key)
    steps, restarts = checked_count("steps", steps), checked_count("restarts", restarts)
    check_listable(steps * restarts, "steps of all the restarts")
    spread = checked_number("spread", spread, NON_NEGATIVE)
    if optimizer is not None and missing(optimizer, Optimizer):
        raise InputError(f"optimizer must be one from optax, such as adam(0.1), not {optimizer!r}.")
    method = Method(judge, coordinates, steps if optimizer is None else optimizer, bool(fresh))
    held = map(sealed_unless_built_in, (player, context))
    given = jax.device_put(in_working_precision(tuple(held)))
    states = _start(given[0], spread * (np.arange(restarts) > 0), key, method=method)
    size = group_size(restarts)
    program = _step.program(in_groups(states, size)[0], *given, seeds, method=method)
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))

    def step(states: _Restart, is_fresh: bool) -> tuple[_Restart, Trial]:
        # A user's seeds are never negative, so these are none that a result will be checked on.
        own = generator.integers(-(2**31), 0, len(seeds), np.int32) if is_fresh else seeds
        states, trial = shared_out(states, *given, own)
        return states, Trial._make(map(np.asarray, trial))

    with on_all_cores(program, size) as shared_out:
        trials = []
        for _ in progress_bar("steps", progress, iterable=range(steps)):
            states, trial = step(states, fresh)
            trials.append(trial)
        losses = np.asarray(states.best_loss)
        if not np.isfinite(losses).any():
            return Found(None, _stacked(trials), None)
        finals, chosen = states._replace(point=states.best_point), losses.argmin()
        if fresh:
            rematch = _stacked([step(finals, True)[1] for _ in range(_REMATCHES)])
            chosen = _winner(rematch, np.isfinite(losses))
        on_given_seeds = Trial._make(values[chosen] for values in step(finals, False)[1])
    point = [jnp.asarray(rows[chosen]) for rows in finals.point]
    best = coordinates.player(sealed_unless_built_in(player), point)
    return Found(opened(jax.tree.map(_on_host, best)), _stacked(trials), on_given_seeds)


def _stacked(trials: list[Trial]) -> Trial:
    return jax.tree.map(lambda *values: np.stack(values, axis=1), *trials)


def _winner(trials: Trial, entered: np.ndarray) -> np.intp:
    """The restart that was valid most often, then nearest to the limit, then least in loss."""
    excess = np.maximum(trials.excess.mean(axis=1), 0)
    return np.lexsort((trials.loss.mean(axis=1), excess, -trials.valid.sum(axis=1), ~entered))[0]


def _default_optimizer(steps: int) -> Optimizer:
    import optax  # Slow to import.

    # A short memory of the gradient's size, which changes fast where experts trade places.
    return optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, 1e-3, 1.5), b2=0.95)


def _on_host(leaf: object) -> object:
    if not isinstance(leaf, jax.Array):
        return leaf
    return np.asarray(leaf) if leaf.ndim else leaf.item()


@jit("method")
def _start(player: PyTree, spreads: jax.Array, key: jax.Array, method: Method) -> _Restart:
    def start(restart: jax.Array, spread: jax.Array) -> _Restart:
        own_key = jax.random.fold_in(key, restart)
        point = method.coordinates.scattered(player, spread, own_key)
        state = jax.tree.leaves(method.optimizer.init(point))
        unknown = jnp.full((), jnp.inf)
        return _Restart(point, state, jnp.ones(()), unknown, point, unknown)

    return in_working_precision(vmap(start)(jnp.arange(spreads.size), spreads))


@jit("method")
@library_settings()
def _step(
    states: _Restart, player: PyTree, context: PyTree, seeds: jax.Array, method: Method
) -> tuple[_Restart, Trial]:
    import optax

    def step(current: _Restart) -> tuple[_Restart, Trial]:
        def penalised(point: list[jax.Array]) -> tuple[jax.Array, Trial]:
            moved = opened(method.coordinates.player(player, point))
            trial = method.judge(moved, opened(context), seeds)
            # Ignore the loss until the limit has been met. It could lead to a flat excess.
            loss = jnp.where((trial.excess > 0) & jnp.isinf(current.best_loss), 0, trial.loss)
            return loss + current.penalty * jax.nn.relu(trial.excess), trial

        (value, trial), gradient = jax.value_and_grad(penalised, has_aux=True)(current.point)
        structure = jax.tree.structure(method.optimizer.init(current.point))
        updates, state = optax.with_extra_args_support(method.optimizer).update(
            gradient,
            jax.tree.unflatten(structure, current.state),
            current.point,
            value=value,
            grad=gradient,
            value_fn=lambda point: penalised(method.coordinates.confined(point))[0],
        )
        point = method.coordinates.confined([*map(jnp.add, current.point, updates)])
        # If the gradient is not finite, go halfway back to the best point.
        back = [(x + best) / 2 for x, best in zip(current.point, current.best_point, strict=True)]
        sound = jnp.isfinite(value) & jnp.stack([jnp.isfinite(x).all() for x in point]).all()
        point, state = _choose(sound, (point, jax.tree.leaves(state)), (back, current.state))

        trial = trial._replace(valid=trial.valid & jnp.isfinite(value + trial.loss))
        better = method.keeps_last | (trial.loss < current.best_loss)
        better &= trial.valid & (trial.excess <= 0)
        best = _choose(better, (current.point, trial.loss), (current.best_point, current.best_loss))
        rise = jnp.where(trial.excess >= current.excess, _PENALTY_RISE, 1)
        penalty = current.penalty * jnp.where(trial.excess > 0, rise, 1 / _PENALTY_FALL)
        penalty = jnp.clip(penalty, 1 / _PENALTY_RANGE, _PENALTY_RANGE)
        return _Restart(point, state, penalty, trial.excess, *best), trial

    return in_working_precision(vmap(step)(states))


def _choose(condition: jax.Array, one: T, other: T) -> T:
    return jax.tree.map(functools.partial(jnp.where, condition), one, other)
