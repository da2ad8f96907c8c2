"""Lattices that cover each kind of domain: how many points they take, and the points."""

import abc
import math
from fractions import Fraction

import jax
import numpy as np

from cocojax.core.pytree import working_dtype
from cocojax.geometry.ball import Ball
from cocojax.geometry.box import Box
from cocojax.geometry.convex_set import ConvexSet
from cocojax.geometry.points import Points
from cocojax.geometry.simplex import Simplex
from cocojax.identity.jit import jit
from cocojax.jax_internals.batching import vmap

_BATCH = 2**16


class Lattice(abc.ABC):
    """A δ-cover that has not been built yet.

    Attributes:
        size: The number of points, or a bound on it.
        radius: The distance within which it covers the domain: δ or a little less.
        candidates: The number of points that building it has to look at.
        stored: Whether each point's coordinates are kept in memory.
    """

    size: int
    radius: float
    candidates: int
    stored = True

    @abc.abstractmethod
    def points(self) -> Points: ...


def lattice_for(domain: ConvexSet, delta: float) -> Lattice:
    if isinstance(domain, Box):
        return _BoxLattice(np.asarray(domain.lower, float), np.asarray(domain.upper, float), delta)
    if isinstance(domain, Simplex):
        return _SimplexLattice(domain.n, delta)
    return _ProjectedLattice(domain, delta)


class _BoxLattice(Lattice):
    """The centres of equal cells whose half-diagonal is within δ. Only the axes are kept."""

    stored = False

    def __init__(self, lower: np.ndarray, upper: np.ndarray, delta: float) -> None:
        self._lower, widths = lower, upper - lower
        longest_side = 2 * delta / math.sqrt(np.count_nonzero(widths) or 1)
        # The factor keeps rounding from adding a cell where the side divides the width.
        self.counts = [max(1, math.ceil(w / longest_side * (1 - 1e-14))) for w in widths]
        self._sides = widths / np.array(self.counts, float)
        self.size = self.candidates = math.prod(self.counts)
        self.radius = float(np.linalg.norm(self._sides) / 2)

    def axes(self) -> list[np.ndarray]:
        cells = zip(self._lower, self._sides, self.counts, strict=True)
        return [start + side * (np.arange(count) + 0.5) for start, side, count in cells]

    def points(self) -> Points:
        # An array axis for each coordinate that has several values.
        spread = [i for i, count in enumerate(self.counts) if count > 1] or [0]
        return Points(
            tuple(
                axis.reshape([-1 if j == i else 1 for j in spread])
                for i, axis in enumerate(self.axes())
            )
        )


class _SimplexLattice(Lattice):
    """The distributions whose weights are multiples of 1/steps."""

    def __init__(self, n: int, delta: float) -> None:
        # The deepest hole of this lattice, A_(n−1), at unit spacing.
        hole = math.sqrt((n // 2) * (n - n // 2) / n)
        self._n, self._steps = n, max(1, math.ceil(hole / delta))
        self.size = self.candidates = math.comb(self._steps + n - 1, n - 1)
        self.radius = hole / self._steps

    def points(self) -> Points:
        columns: list[np.ndarray] = []
        left = np.array([self._steps], np.int32)
        for _ in range(self._n - 1):  # Branch on each share that the next coordinate can take.
            branches = left + 1
            share = np.arange(branches.sum()) - np.repeat(branches.cumsum() - branches, branches)
            columns = [*(np.repeat(column, branches) for column in columns), share.astype(np.int32)]
            left = np.repeat(left, branches) - columns[-1]
        return Points(tuple((c / self._steps).astype(working_dtype()) for c in (*columns, left)))


class _ProjectedLattice(Lattice):
    """The bounding box's lattice points that are within δ of the domain, projected on it.

    A projection moves no point farther from any point of the domain, so it is still a cover.
    """

    def __init__(self, domain: ConvexSet, delta: float) -> None:
        lower, upper = (np.asarray(corner, float) for corner in domain.bounding_box())
        self._domain, self._box = domain, _BoxLattice(lower, upper, delta)
        self.size = self.candidates = self._box.size
        self.radius = self._box.radius
        if isinstance(domain, Ball):  # The cells that are kept lie in a slightly larger ball.
            d, swell = domain.dimension, 1 + 2 * self.radius / float(domain.radius)
            log_share = d * math.log(math.sqrt(math.pi) * swell / 2) - math.lgamma(d / 2 + 1)
            self.size = math.ceil(self.size * Fraction(math.exp(min(log_share, 0))))

    def points(self) -> Points:
        axes, batch, kept = self._box.axes(), min(_BATCH, self.candidates), []
        for start in range(0, self.candidates, batch):
            index = np.arange(start, start + batch) % self.candidates
            cell = np.unravel_index(index, self._box.counts)
            centres = np.stack([axis[i] for axis, i in zip(axes, cell, strict=True)], axis=1)
            projected = np.asarray(_project_all(self._domain, centres.astype(working_dtype())))
            near = np.linalg.norm(projected - centres, axis=1) <= self.radius
            kept.append(projected[near & (index >= start)])
        return Points(
            tuple(np.concatenate([rows[:, i] for rows in kept]) for i in range(len(axes)))
        )


@jit()
def _project_all(domain: ConvexSet, points: jax.Array) -> jax.Array:
    return vmap(domain.project)(points)
