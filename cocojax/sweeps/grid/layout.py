"""The mapping between a sweep's runs and the cells of its Dataset.

A run is a variant of a policy, a variant of an adversary and a seed, and runs are numbered in that
row-major order. A dimension moves a player if it sets one of the player's fields. A run fills one
cell, and is broadcast along each dimension that moves neither of its players.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from cocojax.sweeps.grid.axes import SAMPLE, Coordinates, Targets
from cocojax.sweeps.grid.fields import Path

ROLES = ("policy", "adversary")

# The field that each axis or sampled name sets, as paths[role][str(player's name)][axis].
Paths = dict[str, dict[str, dict[str, Path]]]
# For some of the dimensions, the index of each of several runs or variants along that dimension.
Place = dict[str, np.ndarray]


def paths_of(labels: Coordinates, moved: Mapping[str, Targets]) -> Paths:
    return {
        role: {
            str(name): {axis: of[role, name] for axis, of in moved.items() if (role, name) in of}
            for name in labels[role]
        }
        for role in ROLES
    }


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """A grid's dimensions, and the numbering of its runs.

    A Layout holds no players, so one can be rebuilt for a stored sweep.

    Attributes:
        labels: The labels along each dimension, in the Dataset's order.
        samples: The values of each field that varies along the dimension `sample`.
        paths: The field that each axis sets in each player.
    """

    labels: Coordinates
    samples: dict[str, np.ndarray]
    paths: Paths

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        return {dim: len(labels) for dim, labels in self.labels.items()}

    @functools.cached_property
    def counts(self) -> tuple[int, int, int]:
        """The numbers of variants of policies, of variants of adversaries, and of seeds."""
        policies, adversaries = (int(self._firsts[role][-1]) for role in ROLES)
        return policies, adversaries, self.sizes["seed"]

    def dim_of(self, axis: str) -> str:
        return SAMPLE if axis in self.samples else axis

    def values_of(self, axis: str) -> np.ndarray:
        return self.samples[axis] if axis in self.samples else self.labels[axis]

    def moving(self, role: str, name: str) -> dict[str, int]:
        """The dimensions that set a field of this player, with their sizes."""
        dims = set(map(self.dim_of, self.paths[role][name]))
        return {dim: size for dim, size in self.sizes.items() if dim in dims}

    def variants_of(self, role: str, name: str) -> range:
        position = self._positions[role][name]
        return range(*self._firsts[role][position : position + 2])

    def place_of_variants(self, role: str, name: str) -> Place:
        """The index of each of a player's variants along each dimension that moves the player."""
        moving = self.moving(role, name)
        positions = np.indices(tuple(moving.values()))
        return {dim: along.ravel() for dim, along in zip(moving, positions, strict=True)}

    def variants(self, role: str) -> np.ndarray:
        """The variant's number in each cell, as an array that broadcasts to the grid's shape."""
        each = []
        for name in self.paths[role]:
            moving, own = self.moving(role, name), self.variants_of(role, name)
            each.append(
                np.arange(own.start, own.stop).reshape([moving.get(d, 1) for d in self.sizes])
            )
        shape = np.broadcast_shapes(*{own.shape for own in each})
        return np.concatenate([np.broadcast_to(own, shape) for own in each], ROLES.index(role))

    def names_in(self, runs: np.ndarray) -> list[str]:
        """The names of the policies that play the given runs."""
        positions = self._players("policy", runs // math.prod(self.counts[1:]))
        return [self.labels["policy"][position] for position in np.unique(positions)]

    def places(self, runs: np.ndarray) -> Iterator[tuple[np.ndarray, Place]]:
        """Group `runs` by which dimensions move their players.

        Yields each group's indices into `runs`, and its runs' indices along the dimensions that
        they are not broadcast over.
        """
        *variants, seeds = np.unravel_index(runs, self.counts)
        players = list(map(self._players, ROLES, variants))
        policy_kind, adversary_kind = (
            self._kinds[role][own] for role, own in zip(ROLES, players, strict=True)
        )
        kinds = policy_kind * self.sizes["adversary"] + adversary_kind
        for kind in np.unique(kinds):
            rows = np.flatnonzero(kinds == kind)
            place = {"seed": seeds[rows]}
            for role, variant, player in zip(ROLES, variants, players, strict=True):
                place[role] = own = player[rows]
                if moving := self.moving(role, str(self.labels[role][own[0]])):
                    within = variant[rows] - self._firsts[role][own]
                    positions = np.unravel_index(within, tuple(moving.values()))
                    place.update(zip(moving, positions, strict=True))
            yield rows, place

    def first_cells(self, runs: np.ndarray) -> np.ndarray:
        """The flat index of the first cell that each run fills."""
        cells, shape = np.empty_like(runs), tuple(self.sizes.values())
        for rows, place in self.places(runs):
            cells[rows] = np.ravel_multi_index([place.get(dim, 0) for dim in self.sizes], shape)
        return cells

    def _players(self, role: str, variants: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._firsts[role], variants, "right") - 1

    @functools.cached_property
    def _positions(self) -> dict[str, dict[str, int]]:
        return {role: {name: i for i, name in enumerate(self.paths[role])} for role in ROLES}

    @functools.cached_property
    def _firsts(self) -> dict[str, np.ndarray]:
        """For each role, the number of each player's first variant, followed by the total count."""
        return {
            role: np.cumsum([0, *(math.prod(self.moving(role, n).values()) for n in names)])
            for role, names in self.paths.items()
        }

    @functools.cached_property
    def _kinds(self) -> dict[str, np.ndarray]:
        """For each player, the index of the first player that is moved by the same dimensions."""
        kinds = {}
        for role, names in self.paths.items():
            firsts: dict[tuple[str, ...], int] = {}
            dims = (tuple(self.moving(role, name)) for name in names)
            kinds[role] = np.array([firsts.setdefault(each, i) for i, each in enumerate(dims)])
        return kinds
