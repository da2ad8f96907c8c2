"""The two sides of a grid: the players by name, and their variants along the axes."""

import collections
import itertools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias

import numpy as np

from cocojax.engine.players import Player
from cocojax.errors import InputError
from cocojax.members import missing
from cocojax.protocols import Adversary, Policy
from cocojax.sweeps.grid.axes import Coordinates, Targets
from cocojax.sweeps.grid.fields import replace_field

# One, a list, or a dict by name.
Players: TypeAlias = Player | Sequence[Player] | Mapping[Any, Player]
Policies = Players[Policy[Any]]
Adversaries = Players[Adversary]


class Variant(NamedTuple, Generic[Player]):
    """A named player with one value from each axis that applies to it.

    Attributes:
        swept: The leaves that those axes set, as `jax.tree_util.keystr` gives their paths.
    """

    player: Player
    name: str
    swept: tuple[str, ...] = ()


class Side(NamedTuple, Generic[Player]):
    """The policies, or the adversaries.

    Attributes:
        variants: The distinct players. One that lacks an axis's field is not repeated along it.
        cells: For each cell of the grid, its variant. It broadcasts to the grid's shape.
    """

    variants: list[Variant[Player]]
    cells: np.ndarray

    @property
    def players(self) -> list[Player]:
        return [variant.player for variant in self.variants]


def side(
    role: str, named: Mapping[str, Any], moved: Mapping[str, Targets], coordinates: Coordinates
) -> Side[Any]:
    """That of the resolved players in that role."""
    # Only β may move nobody. The policies are then repeated along it.
    axes = [dim for dim, ones in moved.items() if role in ({r for r, _ in ones} or {"policy"})]

    def shape(dims: Sequence[str]) -> list[int]:
        return [len(values) if dim in dims else 1 for dim, values in coordinates.items()]

    variants: list[Variant[Any]] = []
    index = []
    for name, player in named.items():
        paths = {dim: path for dim in axes if (path := moved[dim].get((role, name)))}
        first, swept = len(variants), tuple(".".join((".held", *path)) for path in paths.values())
        for values in itertools.product(*(coordinates[dim].tolist() for dim in paths)):
            variant = player.given
            for path, value in zip(paths.values(), values, strict=True):
                variant = replace_field(variant, path, value)
            variants.append(Variant(player.holding(variant) if paths else player, name, swept))
        own = np.arange(first, len(variants)).reshape(shape(list(paths)))
        index.append(np.broadcast_to(own, shape(axes)))
    return Side(variants, np.concatenate(index, axis=list(coordinates).index(role)))


def is_player(value: object) -> bool:
    return "act" not in missing(value, Policy) or "draw" not in missing(value, Adversary)


def by_name(players: Players[Player], argument: str) -> dict[str, Player]:
    """Label players by their class, with a position where a class repeats."""
    # A chex dataclass is a mapping, and a NamedTuple a tuple.
    single = is_player(players) or not isinstance(players, Mapping | list | tuple)
    several: Any = [players] if single else players
    if not several:
        raise InputError(f"{argument} is empty. Give one, a list, or a dict by name.")
    if isinstance(several, Mapping):
        return dict(several)
    classes = [type(player).__name__ for player in several]
    counts = collections.Counter(classes)
    labels = [f"{c}[{i}]" if counts[c] > 1 else c for i, c in enumerate(classes)]
    return dict(zip(labels, several, strict=True))


def checked_names(role: str, names: list[str]) -> list[str]:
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
    return names
