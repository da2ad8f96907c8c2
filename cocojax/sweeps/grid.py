"""The grid of a sweep: its labelled dimensions, and the distinct players that it holds."""

import collections
import dataclasses
import itertools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cocojax.engine.preparation import check_policy
from cocojax.errors import InputError
from cocojax.machine import host_memory
from cocojax.sweeps.axes import Targets, targets
from cocojax.sweeps.fields import Path, replace_field
from cocojax.validation import FINITE, UNIT, checked_count, checked_number

# Fewer runs are planned first, which gives their exact size.
_MANY_RUNS = 10**8
_LEAST_RUN_BYTES = 51


class Variant(NamedTuple):
    """A named player with one value from each axis that applies to it."""

    player: Any
    name: str
    swept: tuple[Path, ...]


class Side(NamedTuple):
    """The policies, or the adversaries.

    Attributes:
        names: The labels of the players as given.
        variants: The distinct players. One that lacks an axis's field is not repeated along it.
        cells: For each cell of the grid, its variant. It broadcasts to the grid's shape.
    """

    names: list[str]
    variants: list[Variant]
    cells: np.ndarray


@dataclasses.dataclass(frozen=True)
class Grid:
    policies: Side
    adversaries: Side
    seeds: np.ndarray
    coordinates: dict[str, Any]

    @classmethod
    def of(
        cls, policies: Any, adversaries: Any, seeds: Any, beta: Any, axes: Mapping[str, Any]
    ) -> "Grid":
        players = {
            "policy": by_name(policies, "policies"),
            "adversary": by_name(adversaries, "adversaries"),
        }
        for role, named in players.items():
            _check_names(role, list(named))
        for policy in players["policy"].values():
            check_policy(policy)
        coordinates: dict[str, Any] = {role: list(named) for role, named in players.items()}
        coordinates["beta"] = _own_beta(players["policy"]) if beta is None else _betas(beta)
        values = {name: _axis_values(name, given) for name, given in axes.items()}
        others = math.prod(map(len, (*coordinates.values(), *values.values())))
        coordinates["seed"] = checked_seeds(seeds, others)
        moved = targets(players, list(axes), sweeps_beta=beta is not None)
        coordinates |= values
        policy_side, adversary_side = (
            _side(role, named, moved, coordinates) for role, named in players.items()
        )
        return cls(policy_side, adversary_side, coordinates["seed"], coordinates)


def is_player(value: Any) -> bool:
    return hasattr(value, "act") or hasattr(value, "draw")


def by_name(players: Any, argument: str) -> dict[str, Any]:
    """Label players by their class, with a position where a class repeats."""
    # A chex dataclass is a mapping, and a NamedTuple a tuple.
    single = is_player(players) or not isinstance(players, Mapping | list | tuple)
    if isinstance(players, Mapping) and not single:
        named = dict(players)
    else:
        listed = [players] if single else list(players)
        classes = [type(player).__name__ for player in listed]
        counts = collections.Counter(classes)
        labels = [f"{c}[{i}]" if counts[c] > 1 else c for i, c in enumerate(classes)]
        named = dict(zip(labels, listed, strict=True))
    if not named:
        raise InputError(f"{argument} is empty. Give one, a list, or a dict by name.")
    return named


def _check_names(role: str, names: list[Any]) -> None:
    for name in names:
        is_text = isinstance(name, str)
        mixed = is_text != isinstance(names[0], str) or (
            isinstance(name, numbers.Real) != isinstance(names[0], numbers.Real)
        )
        if mixed or isinstance(name, tuple) or (is_text and "\0" in name):
            raise InputError(
                f"The {role} name {name!r} cannot label results. Use text with no NUL in it for "
                "all the names, or numbers for all."
            )


def _own_beta(policies: Mapping[str, Any]) -> np.ndarray:
    """The label of an unswept β: the policies' own if they agree, else NaN."""
    betas = {float(p.beta) for p in policies.values() if getattr(p, "beta", None) is not None}
    return np.array([betas.pop() if len(betas) == 1 else np.nan])


def _betas(beta: Any) -> np.ndarray:
    return np.asarray(checked_number("beta", _axis_values("beta", beta), UNIT))


def checked_seeds(seeds: Any, runs_each: int = 1) -> np.ndarray:
    """The seeds that a count or a list stands for. A vast number is refused before it is listed."""
    is_count = not isinstance(seeds, range) and np.ndim(seeds) == 0
    runs = runs_each * (checked_count("seeds", seeds, most=2**63) if is_count else len(seeds))
    if runs > _MANY_RUNS and 2 * runs * _LEAST_RUN_BYTES > host_memory():
        raise InputError(
            f"The results of {runs:,} runs would take at least {runs * _LEAST_RUN_BYTES / 1e9:.3g} "
            f"GB, and twice that must fit in the {host_memory() / 1e9:.3g} GB here. Use fewer "
            "seeds, or split the grid."
        )
    if is_count:
        return np.arange(checked_count("seeds", seeds))
    return np.array([checked_count("A seed", seed, 0) for seed in _axis_values("seeds", seeds)])


def _axis_values(name: str, values: Any) -> np.ndarray:
    array = np.atleast_1d(values)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number or a list of numbers, but is {values!r}.")
    checked_number(name, array, FINITE)
    return array


def _side(
    role: str,
    named: Mapping[str, Any],
    moved: Mapping[str, Targets],
    coordinates: Mapping[str, Any],
) -> Side:
    axes = [dim for dim, players in moved.items() if any(r == role for r, _ in players)]

    def shape(dims: Any) -> list[int]:
        return [len(values) if dim in dims else 1 for dim, values in coordinates.items()]

    variants: list[Variant] = []
    index = []
    for name, player in named.items():
        paths = {dim: path for dim in axes if (path := moved[dim].get((role, name)))}
        first = len(variants)
        for values in itertools.product(*(coordinates[dim].tolist() for dim in paths)):
            variant = player
            for path, value in zip(paths.values(), values, strict=True):
                variant = replace_field(variant, path, value)
            variants.append(Variant(variant, name, tuple(paths.values())))
        index.append(
            np.broadcast_to(np.arange(first, len(variants)).reshape(shape(paths)), shape(axes))
        )
    return Side(list(named), variants, np.concatenate(index, axis=list(coordinates).index(role)))
