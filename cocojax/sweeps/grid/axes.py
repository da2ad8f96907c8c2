"""Checking the values of axes and samples, and finding the field that each one sets."""

import collections
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cocojax.core.errors import InputError, RunWarning, suggest
from cocojax.core.validation import FINITE, check_listable, checked_count, checked_number, listed
from cocojax.sweeps.grid.fields import Path, numeric_fields

MAIN_DIMS = ("policy", "adversary", "beta", "seed")
SAMPLE = "sample"
# Each horizon has its own compiled programs, which take at least 4 MB of memory.
_HORIZON_BYTES = 2**22

# The labels along each dimension.
Coordinates = dict[str, Any]
Samples = Mapping[str, ArrayLike] | pd.DataFrame | None
# The players by role, "policy" or "adversary", and then by name.
ByRole = Mapping[str, Mapping[Any, Any]]
# The path of the field that an axis sets, keyed by the role and name of each player that has it.
Targets = dict[tuple[str, Any], Path]


class Lookup(NamedTuple):
    """Resolves a name, such as "c" or "mine.eta", to a field of each player that has it.

    Attributes:
        noun: What error messages call the name, such as "axis".
        arrays: Whether the field may be an array.
    """

    noun: str
    arrays: bool

    def of(self, name: str, players: ByRole) -> Targets:
        """The fields that `name` means. Raises if there are none, or if both roles have one."""
        readings = (self.matches(field, among) for among, field in _interpretations(name, players))
        if (moved := next(filter(None, readings), None)) is None:
            named = [each for side in players.values() for each in side.items()]
            known = [(n, path[-1]) for n, one in named for path in numeric_fields(one, self.arrays)]
            choices = [f"{n}.{field}" for n, field in known if name.startswith(f"{n}.")]
            typed = name if choices else name.rpartition(".")[2]
            guess = suggest(typed, choices or (field for _, field in known))
            raise InputError(
                f"The {self.noun} {name!r} is not a numeric field of any player. {guess}"
            )
        if len({role for role, _ in moved}) > 1:
            raise InputError(
                f"Both a policy and an adversary have a field {name!r}. "
                f"Name the {self.noun} 'policy.{name}' or 'adversary.{name}'."
            )
        return moved

    def matches(self, field: str, players: ByRole) -> Targets:
        """The path that ends in the dotted name `field`, in each player that has one."""
        return {
            (role, name): path
            for role, side in players.items()
            for name, player in side.items()
            if (path := self._path(player, name, tuple(field.split("."))))
        }

    def _path(self, player: object, name: str, ending: Path) -> Path | None:
        paths = [x for x in numeric_fields(player, self.arrays) if x[-len(ending) :] == ending]
        if ending in paths:
            return ending
        if len(paths) > 1:
            choices = " or ".join(repr(".".join(path)) for path in paths)
            raise InputError(
                f"{name} has several fields {ending[-1]!r}. Name the {self.noun} {choices}."
            )
        return paths[0] if paths else None


_AXES = Lookup("axis", arrays=False)


def axis_values(name: str, values: ArrayLike) -> np.ndarray:
    array = np.atleast_1d(listed(name, values))
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must be a number or a list of numbers, but is {values!r:.80}.")
    checked_number(name, array, FINITE)
    return array


def sample_values(samples: Samples) -> dict[str, np.ndarray]:
    if samples is None:
        return {}
    named = list(samples.items()) if isinstance(samples, Mapping | pd.DataFrame) else []
    if not named or not all(isinstance(name, str) for name, _ in named):
        raise InputError(
            'samples must give the values of each field by its name, as in {"beta": [0.6, 0.9], '
            f'"c": [1, 5]}}, or be a DataFrame with such columns, but is {samples!r:.80}.'
        )
    found = {str(name): axis_values(str(name), values).copy() for name, values in named}
    if len(found) < len(named):
        raise InputError("samples has two columns of one name. Drop one of them.")
    if len({len(values) for values in found.values()}) > 1:
        lengths = ", ".join(f"{len(values)} of {name}" for name, values in found.items())
        raise InputError(
            f"samples pairs its values, so its lists must be of one length, but it has {lengths}. "
            "To try every combination, use axes."
        )
    return found


def sample_labels(samples: Mapping[str, np.ndarray]) -> Coordinates:
    return {SAMPLE: np.arange(max(map(len, samples.values())))} if samples else {}


def checked_seeds(seeds: int | Sequence[int]) -> np.ndarray:
    """The seeds as an array. A count n stands for 0 to n − 1."""
    if (given := listed("seeds", seeds)).ndim == 0:
        check_listable(checked_count("seeds", seeds, most=2**63), "seeds")
        return np.arange(checked_count("seeds", seeds))
    check_listable(len(given), "seeds")
    given = axis_values("seeds", given if given.size else seeds)
    for seed in (*given[given % 1 != 0][:1], given.min(), given.max()):
        checked_count("A seed", seed, 0)
    return given.astype(int)


def checked_horizons(horizons: Sequence[float]) -> list[int]:
    """The distinct horizons, sorted."""
    check_listable(len(distinct := set(horizons)), "horizons", _HORIZON_BYTES)
    return sorted(checked_count("A horizon", horizon) for horizon in distinct)


def targets(players: ByRole, names: list[str], sweeps_beta: bool) -> dict[str, Targets]:
    """The fields that each axis or sampled name sets, with β first if it is swept."""
    found = {"beta": _AXES.matches("beta", {"policy": players["policy"]})} if sweeps_beta else {}
    found |= {name: _targets(name, players) for name in names}
    setters = collections.defaultdict(list)
    for axis, moved in found.items():
        for player, path in moved.items():
            setters[player, path].append(axis)
    for first, *others in setters.values():
        if others:
            raise InputError(
                f"The axes {first!r} and {others[0]!r} set the same field. Drop one of them."
            )
    return found


def _targets(axis: str, players: ByRole) -> Targets:
    if axis in MAIN_DIMS:
        raise InputError(
            f"{axis} is always a dimension. Use sweep's own argument for it, not axes."
        )
    moved = _AXES.of(axis, players)
    (role, first), *others = moved
    if others and not axis.startswith(f"{role}."):
        warnings.warn(
            f"The axis {axis!r} moves several players: {', '.join(str(n) for _, n in moved)}. "
            f"Name it '{first}.{axis}' to move one, or '{role}.{axis}' if all are meant.",
            RunWarning,
            stacklevel=2,
        )
    return moved


def _interpretations(axis: str, players: ByRole) -> Iterator[tuple[ByRole, str]]:
    """Yield each way to read an axis's name, as the players that it addresses and the field.

    "a.b" is read as a nested field first, and then as the field b of the player named a.
    """
    role, _, rest = axis.partition(".")
    if role in players and rest:
        players, axis = {role: players[role]}, rest
    yield players, axis
    for name in {name: None for side in players.values() for name in side}:
        if axis.startswith(f"{name}."):
            named = {role: {name: side[name]} for role, side in players.items() if name in side}
            yield named, axis.removeprefix(f"{name}.")
