"""Which of a player's parameters move, and coordinates in which one step size suits them all."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.errors import InputError, suggest
from cocojax.core.pytree import PyTree, T, kind_of
from cocojax.core.validation import FINITE, Limits
from cocojax.identity.structure import Structure, is_key

MovingFields = str | Iterable[str] | Mapping[str, tuple[float, float] | None] | None

# The width that a bounded range has in the search's coordinates.
_WIDTH = math.pi
# How far a search keeps from an open end of such a range.
_MARGIN = _WIDTH / 1000
# A scale stays within e^±30, so that its square is a float32.
_LOG_RANGE = 30.0


class Parameter(NamedTuple):
    """A leaf that may move, with its place among the player's numbers and among all its leaves."""

    place: int
    leaf: int
    value: jax.Array
    limits: Limits


def parameters(player: PyTree) -> dict[str, Parameter]:
    """By their names, which are their paths with dots."""
    static, found = Structure(player).static_leaves, {}
    numbers = (x for x in enumerate(jax.tree.leaves_with_path(player)) if x[0] not in static)
    for place, (leaf, (path, value)) in enumerate(numbers):
        if not is_key(value) and kind_of(value) == "f" and (limits := _declared(player, path)):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            found[name] = Parameter(place, leaf, value, limits)
    return found


class Axis(NamedTuple):
    """One moving leaf: its place among the player's numbers, and its limits."""

    place: int
    limits: Limits

    def scattered(self, value: jax.Array, spread: jax.Array, key: jax.Array) -> jax.Array:
        low, high, open_below, _ = self.limits
        if math.isfinite(high - low):
            own, anywhere = (value - low) / (high - low), jax.random.uniform(key, value.shape)
            return _WIDTH * (own + jnp.minimum(spread, 1) * (anywhere - own))
        own = jnp.log(value - low) if open_below else value
        return self.confined(own + spread * jax.random.normal(key, value.shape))

    def value(self, coordinate: jax.Array) -> jax.Array:
        low, high, open_below, _ = self.limits
        if math.isfinite(high - low):
            value = low + (high - low) * coordinate / _WIDTH
            return value + jax.lax.stop_gradient(jnp.clip(value, low, high) - value)  # Rounding.
        return low + jnp.exp(coordinate) if open_below else coordinate

    def confined(self, coordinate: jax.Array) -> jax.Array:
        low, high, open_below, open_above = self.limits
        if math.isfinite(high - low):
            return jnp.clip(coordinate, _MARGIN * open_below, _WIDTH - _MARGIN * open_above)
        return jnp.clip(coordinate, *((-_LOG_RANGE, _LOG_RANGE) if open_below else (low, high)))


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """A point is a list with an array for each axis. A player with other leaves comes sealed."""

    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, player: PyTree, move: Iterable[str]) -> "Coordinates":
        """Of the leaves that `move` names. It may be one name, or give each name a range."""
        leaves = parameters(player)
        wanted = move if isinstance(move, Mapping) else dict.fromkeys(_listed(move))
        axes = {}
        for part, given in wanted.items():
            names = [part] if part in leaves else [n for n in leaves if f".{part}." in f".{n}."]
            if not names:
                raise InputError(
                    f"{type(player).__name__} has no parameter {part!r} that can move. Sizes, "
                    "labels, polytopes and fields that are None or an int are never moved. "
                    + suggest(part, leaves)
                )
            for name in names:
                place, _, value, declared = leaves[name]
                axes[place] = Axis(place, _limits(name, value, declared, given))
        moving = tuple(axis for axis in axes.values() if axis.limits.low < axis.limits.high)
        if not moving:
            raise InputError(
                f"{type(player).__name__} has no parameter to move. Give starting values to the "
                "fields that are None, or name some with move=."
            )
        return cls(moving)

    def scattered(self, player: PyTree, spread: jax.Array, key: jax.Array) -> list[jax.Array]:
        """The player's own point, or with a positive spread a random one around it."""
        leaves, keys = jax.tree.leaves(player), jax.random.split(key, len(self.axes))
        pairs = zip(self.axes, keys, strict=True)
        return [axis.scattered(leaves[axis.place], spread, key) for axis, key in pairs]

    def player(self, like: T, point: list[jax.Array]) -> T:
        leaves, structure = jax.tree.flatten(like)
        for axis, coordinate in zip(self.axes, point, strict=True):
            leaves[axis.place] = axis.value(coordinate)
        return jax.tree.unflatten(structure, leaves)

    def confined(self, point: list[jax.Array]) -> list[jax.Array]:
        return [axis.confined(value) for axis, value in zip(self.axes, point, strict=True)]


def _listed(move: str | Iterable[str]) -> Iterable[str]:
    return [move] if isinstance(move, str) else move


def _declared(player: Any, path: tuple[Any, ...]) -> Limits | None:
    """The limits on the field that holds the leaf at `path`, or None if it may not move."""
    node, limits = player, FINITE
    for key in path:
        field = getattr(node, "__dataclass_fields__", {}).get(getattr(key, "name", None))
        metadata = {} if field is None else field.metadata
        if (limits := metadata.get("limits", metadata.get("range", FINITE))) is None:
            return None
        children = jax.tree.leaves_with_path(node, is_leaf=lambda part, node=node: part is not node)
        node = next(child for (step,), child in children if step == key)
    return limits


def _limits(
    name: str, value: jax.Array, declared: Limits, given: tuple[float, float] | None
) -> Limits:
    if given is None:
        return declared
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        raise InputError(f"move gives {name} {given!r}. Give it (low, high), or None.") from None
    reachable = high < declared.high if declared.open_above else high <= declared.high
    if declared != FINITE and not (declared.admit(low) and reachable):
        raise InputError(f"{name} must be {declared}, but move lets it range over {given}.")
    if not low <= np.min(value) <= np.max(value) <= high:
        raise InputError(f"{name} starts outside {given}, its range in move. Widen that range.")
    return Limits(low, high)
