"""How the runs of a sweep lie in the cells of its Dataset.

A run is a variant of a policy, a variant of an adversary and a seed, numbered in that order. It
fills one cell, and is repeated along each dimension that moves neither of its players.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from cocojax.sweeps.grid.axes import SAMPLE, Coordinates, Targets
from cocojax.sweeps.grid.fields import Path

ROLES = ("policy", "adversary")

# The field that each axis or sampled name sets: by role, by the player's name as text, and by that.
Paths = dict[str, dict[str, dict[str, Path]]]
# Positions along some of the dimensions, with one entry for each of several runs.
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
    """It holds no players, so that of a stored sweep can be made again.

    Attributes:
        labels: Those along each dimension, in the Dataset's order.
        samples: The values of each field that varies along the dimension `sample`.
    """

    labels: Coordinates
    samples: dict[str, np.ndarray]
    paths: Paths

    @functools.cached_property
    def sizes(self) -> dict[str, int]:
        return {dim: len(labels) for dim, labels in self.labels.items()}

    @functools.cached_property
    def counts(self) -> tuple[int, int, int]:
        """How many variants of policies, variants of adversaries and seeds there are."""
        policies, adversaries = (int(self._firsts[role][-1]) for role in ROLES)
        return policies, adversaries, self.sizes["seed"]

    def dim_of(self, axis: str) -> str:
        return SAMPLE if axis in self.samples else axis

    def values_of(self, axis: str) -> np.ndarray:
        return self.samples[axis] if axis in self.samples else self.labels[axis]

    def moving(self, role: str, name: str) -> dict[str, int]:
        """The dimensions that move that player, with their sizes."""
        dims = set(map(self.dim_of, self.paths[role][name]))
        return {dim: size for dim, size in self.sizes.items() if dim in dims}

    def variants_of(self, role: str, name: str) -> range:
        position = self._positions[role][name]
        return range(*self._firsts[role][position : position + 2])

    def place_of_variants(self, role: str, name: str) -> Place:
        """Where each variant of that player lies along the dimensions that move it."""
        moving = self.moving(role, name)
        positions = np.indices(tuple(moving.values()))
        return {dim: along.ravel() for dim, along in zip(moving, positions, strict=True)}

    def variants(self, role: str) -> np.ndarray:
        """The variant in each cell, as an array that broadcasts to the grid's shape."""
        each = []
        for name in self.paths[role]:
            moving, own = self.moving(role, name), self.variants_of(role, name)
            each.append(
                np.arange(own.start, own.stop).reshape([moving.get(d, 1) for d in self.sizes])
            )
        shape = np.broadcast_shapes(*{own.shape for own in each})
        return np.concatenate([np.broadcast_to(own, shape) for own in each], ROLES.index(role))

    def names_in(self, runs: np.ndarray) -> list[str]:
        """Those of the policies that play them."""
        positions = self._players("policy", runs // math.prod(self.counts[1:]))
        return [self.labels["policy"][position] for position in np.unique(positions)]

    def places(self, runs: np.ndarray) -> Iterator[tuple[np.ndarray, Place]]:
        """Groups of runs that the same dimensions move: their rows in `runs`, and their places."""
        *variants, seeds = np.unravel_index(runs, self.counts)
        players = list(map(self._players, ROLES, variants))
        ours, theirs = (self._kinds[role][own] for role, own in zip(ROLES, players, strict=True))
        kinds = ours * self.sizes["adversary"] + theirs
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
        """Each player's first variant, and then the number of all."""
        return {
            role: np.cumsum([0, *(math.prod(self.moving(role, n).values()) for n in names)])
            for role, names in self.paths.items()
        }

    @functools.cached_property
    def _kinds(self) -> dict[str, np.ndarray]:
        """For each player, the position of the first that the same dimensions move."""
        kinds = {}
        for role, names in self.paths.items():
            firsts: dict[tuple[str, ...], int] = {}
            dims = (tuple(self.moving(role, name)) for name in names)
            kinds[role] = np.array([firsts.setdefault(each, i) for i, each in enumerate(dims)])
        return kinds
