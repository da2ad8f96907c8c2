"""Gradient descent from several starts in one program, which keeps the best point that counts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.configuration import library_settings
from cocojax.engine.keys import checked_key
from cocojax.errors import InputError
from cocojax.identity.jit import jit
from cocojax.identity.sealed import opened, sealed_unless_built_in
from cocojax.members import missing
from cocojax.progress import progress_bar
from cocojax.pytree import PyTree, T, in_working_precision
from cocojax.search.coordinates import Coordinates
from cocojax.validation import NON_NEGATIVE, checked_count, checked_number

_LEARNING_RATE = 0.2
# The penalty finds its own scale: it rises while an excess grows, and falls while there is none.
_PENALTY_RISE, _PENALTY_FALL, _PENALTY_RANGE = 1.3, 1.1, 1e9


class Trial(NamedTuple):
    """How a player did.

    Attributes:
        loss: What is minimised.
        valid: Whether its runs count at all.
        excess: By how much it breaks a limit, if positive. It then does not count either.
    """

    loss: jax.Array
    valid: jax.Array
    excess: jax.Array


# From the moving player, and the pytree that stays as it is, to a trial. It must be hashable.
Judge = Callable[[Any, Any], Trial]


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
    key: jax.Array | None
    progress: bool


class Found(NamedTuple):
    """The best player, or None, and every trial, over (restart, step)."""

    player: Any
    trials: Trial


class Descent(NamedTuple):
    """How to search. It is hashable, so that equal searches share a compilation.

    Attributes:
        rule: The user's optimizer, or the number of steps for which to make the default one.
    """

    judge: Judge
    coordinates: Coordinates
    rule: Optimizer | int

    @property
    def optimizer(self) -> Optimizer:
        return _default_optimizer(self.rule) if isinstance(self.rule, int) else self.rule


class _Walker(NamedTuple):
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
    optimizer, steps, restarts, spread, key, progress = effort
    key = checked_key(key)
    steps, restarts = checked_count("steps", steps), checked_count("restarts", restarts)
    spread = checked_number("spread", spread, NON_NEGATIVE)
    if optimizer is not None and missing(optimizer, Optimizer):
        raise InputError(f"optimizer must be one from optax, such as adam(0.1), not {optimizer!r}.")
    descent = Descent(judge, coordinates, steps if optimizer is None else optimizer)
    held = map(sealed_unless_built_in, (player, context))
    given = jax.device_put(in_working_precision(tuple(held)))
    walkers = _start(given[0], spread * (np.arange(restarts) > 0), key, descent=descent)
    step, trials = _step.program(walkers, *given, descent=descent), []
    for _ in progress_bar("steps", progress, iterable=range(steps)):
        walkers, trial = step(walkers, *given)
        trials.append(Trial._make(map(np.asarray, trial)))
    history = jax.tree.map(lambda *values: np.stack(values, axis=1), *trials)
    losses = np.asarray(walkers.best_loss)
    if not np.isfinite(losses).any():
        return Found(None, history)
    point = [rows[losses.argmin()] for rows in walkers.best_point]
    best = coordinates.player(sealed_unless_built_in(player), point)
    return Found(opened(jax.tree.map(_on_host, best)), history)


def _default_optimizer(steps: int) -> Optimizer:
    import optax  # Slow to import.

    # A short memory of the gradient's size, which changes fast where experts trade places.
    return optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps, 1e-3, 1.5), b2=0.95)


def _on_host(leaf: object) -> object:
    if not isinstance(leaf, jax.Array):
        return leaf
    return np.asarray(leaf) if leaf.ndim else leaf.item()


@jit("descent")
def _start(player: PyTree, spreads: jax.Array, key: jax.Array, descent: Descent) -> _Walker:
    def start(restart: jax.Array, spread: jax.Array) -> _Walker:
        own_key = jax.random.fold_in(key, restart)
        point = descent.coordinates.scattered(player, spread, own_key)
        state = jax.tree.leaves(descent.optimizer.init(point))
        unknown = jnp.full((), jnp.inf)
        return _Walker(point, state, jnp.ones(()), unknown, point, unknown)

    return in_working_precision(jax.vmap(start)(jnp.arange(spreads.size), spreads))


@jit("descent")
@library_settings()
def _step(
    walkers: _Walker, player: PyTree, context: PyTree, descent: Descent
) -> tuple[_Walker, Trial]:
    import optax

    def step(walker: _Walker) -> tuple[_Walker, Trial]:
        def penalised(point: list[jax.Array]) -> tuple[jax.Array, Trial]:
            moved = opened(descent.coordinates.player(player, point))
            trial = descent.judge(moved, opened(context))
            # Until it has kept the limit once, the loss could lead it to where the excess is flat.
            loss = jnp.where((trial.excess > 0) & jnp.isinf(walker.best_loss), 0, trial.loss)
            return loss + walker.penalty * jax.nn.relu(trial.excess), trial

        (value, trial), gradient = jax.value_and_grad(penalised, has_aux=True)(walker.point)
        structure = jax.tree.structure(descent.optimizer.init(walker.point))
        updates, state = optax.with_extra_args_support(descent.optimizer).update(
            gradient,
            jax.tree.unflatten(structure, walker.state),
            walker.point,
            value=value,
            grad=gradient,
            value_fn=lambda point: penalised(descent.coordinates.confined(point))[0],
        )
        point = descent.coordinates.confined([*map(jnp.add, walker.point, updates)])
        # A point with no gradient is left for one halfway back to the best.
        back = [(x + best) / 2 for x, best in zip(walker.point, walker.best_point, strict=True)]
        sound = jnp.isfinite(value) & jnp.stack([jnp.isfinite(x).all() for x in point]).all()
        point, state = _choose(sound, (point, jax.tree.leaves(state)), (back, walker.state))

        trial = trial._replace(valid=trial.valid & jnp.isfinite(value + trial.loss))
        better = trial.valid & (trial.excess <= 0) & (trial.loss < walker.best_loss)
        best = _choose(better, (walker.point, trial.loss), (walker.best_point, walker.best_loss))
        rise = jnp.where(trial.excess >= walker.excess, _PENALTY_RISE, 1)
        penalty = walker.penalty * jnp.where(trial.excess > 0, rise, 1 / _PENALTY_FALL)
        penalty = jnp.clip(penalty, 1 / _PENALTY_RANGE, _PENALTY_RANGE)
        return _Walker(point, state, penalty, trial.excess, *best), trial

    return in_working_precision(jax.vmap(step)(walkers))


def _choose(condition: jax.Array, one: T, other: T) -> T:
    return jax.tree.map(functools.partial(jnp.where, condition), one, other)
