"""What a polytope finds out about itself when it is built, by linear programmes on the host."""

from typing import Any, NamedTuple

import numpy as np

from cocojax.core.errors import InputError
from cocojax.geometry.box import Box

# The number of vertices can grow exponentially. Beyond these sizes a bounding box stands in.
_MOST_DIMENSIONS, _MOST_FACETS = 6, 200
# A relative size that counts as none.
_NEGLIGIBLE = 1e-9
# Widths within this ratio of one another, and not far below 1, are left in their own units.
_TIDY = 100
_BALANCING_PASSES = 10


class _Frame(NamedTuple):
    """x = origin + units·u. The solvers' tolerances suit a set of about unit width in u."""

    origin: np.ndarray
    units: np.ndarray

    @classmethod
    def around(cls, box: Box) -> "_Frame":
        lower, upper = np.asarray(box.lower), np.asarray(box.upper)
        widths = upper - lower
        flat = widths <= 1e-14 * np.abs([lower, upper]).max()
        if flat.all() or widths[~flat].min() * _TIDY >= max(widths.max(), 1):
            return cls(0 * widths, np.ones_like(widths))
        return cls((lower + upper) / 2, np.where(flat, widths[~flat].min(), widths))

    @classmethod
    def balancing(cls, rows: np.ndarray) -> "_Frame":
        """In which the rows that mix coordinates have entries of like size."""
        mixed = np.abs(rows[np.count_nonzero(rows, axis=1) > 1])
        logs, units = np.ma.log(mixed), np.zeros(rows.shape[1])
        for _ in range(_BALANCING_PASSES * bool(len(mixed))):
            scaled = logs + units
            units -= (scaled - scaled.mean(axis=1, keepdims=True)).mean(axis=0).filled(0)
        return cls(0 * units, np.exp(units - units.min()))

    def rows(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _normalised(a * self.units, b - a @ self.origin)

    def point(self, u: np.ndarray) -> np.ndarray:
        return self.origin + self.units * u

    def box(self, box: Box) -> Box:
        return Box(self.point(np.asarray(box.lower)), self.point(np.asarray(box.upper)))

    def orthonormal(self, directions: np.ndarray) -> np.ndarray:
        """Columns in x, for orthonormal ones in u.

        They are principal axes, so a long step along one has no large terms that must cancel in a
        narrow coordinate. In float32 they would not.
        """
        if self.is_plain:
            return directions
        stretched = self.units[:, None] * directions
        _, lengths, turn = np.linalg.svd(stretched, full_matrices=False)
        axes = stretched @ turn.T / lengths
        return np.linalg.solve(np.linalg.cholesky(axes.T @ axes), axes.T).T

    @property
    def is_plain(self) -> bool:
        return bool((self.units == 1).all() and not self.origin.any())


def survey(a: np.ndarray, b: np.ndarray) -> dict[str, Any]:
    """The centre, diameter, bounding box and vertices, if the set is a valid domain."""
    from scipy.spatial import HalfspaceIntersection, distance  # Slow to import, like linprog.

    frame, inner_box = _framed((a, b))
    (normals, offsets), box = frame.rows(a, b), frame.box(inner_box)
    middle, radius = _largest_ball(normals, offsets, np.ones(len(a)))
    if radius <= _NEGLIGIBLE * np.linalg.norm(inner_box.upper - inner_box.lower):
        raise InputError("The polytope has no interior. Give its equalities as a_eq and b_eq.")
    center, diameter, vertices = middle, np.linalg.norm(box.upper - box.lower), None
    if not frame.is_plain:
        speeds = np.linalg.norm(a, axis=1) / np.linalg.norm(a * frame.units, axis=1)
        center = frame.point(_largest_ball(normals, offsets, speeds / speeds.max())[0])
    if 1 < a.shape[1] <= _MOST_DIMENSIONS and len(a) <= _MOST_FACETS:
        vertices = frame.point(
            HalfspaceIntersection(np.c_[normals, -offsets], middle).intersections
        )
        diameter = max(distance.cdist([vertex], vertices).max() for vertex in vertices)
    return {"_center": center, "_diameter": float(diameter), "_box": box, "_vertices": vertices}


def sliced(a: np.ndarray, b: np.ndarray, a_eq: np.ndarray, b_eq: np.ndarray) -> tuple[Any, ...]:
    """The bounding box; and x = origin + basis·y, where normals·y ≤ offsets has an interior.

    An inequality that can never be slack, as on an edge that no flow can use, is an equality too.
    """
    from scipy.linalg import null_space

    frame, box = _framed((a, b), (a_eq, b_eq))
    (normals, offsets), equalities = frame.rows(a, b), frame.rows(a_eq, b_eq)
    farthest = np.array([_minimise(row, normals, offsets, *equalities) for row in normals])
    size = np.abs([box.lower, box.upper]).max()
    tight = offsets - np.sum(normals * farthest, axis=1) <= _NEGLIGIBLE * size
    rows, levels = np.r_[equalities[0], normals[tight]], np.r_[equalities[1], offsets[tight]]
    origin, free = np.linalg.lstsq(rows, levels, _NEGLIGIBLE)[0], null_space(rows, _NEGLIGIBLE)
    if not free.size:
        raise InputError("The polytope is a single point. Drop an equality, or raise b.")
    cuts, basis = np.linalg.norm(normals @ free, axis=1) > _NEGLIGIBLE, frame.orthonormal(free)
    facets = normals[cuts] / frame.units @ basis, (offsets - normals @ origin)[cuts]
    return frame.box(box), frame.point(origin), basis, *facets


def _framed(*systems: tuple[np.ndarray, np.ndarray]) -> tuple[_Frame, Box]:
    """A frame for the inequalities and any equalities, and their bounding box in it."""

    def box_in(frame: _Frame) -> Box:
        return _bounding_box(*(part for system in systems for part in frame.rows(*system)))

    rows = np.vstack([a for a, _ in systems])
    try:
        box = box_in(_Frame(0 * rows[0], np.ones(rows.shape[1])))
    except InputError:  # The solver takes a coefficient under 10⁻⁹ of its row for zero.
        box = (first := _Frame.balancing(rows)).box(box_in(first))
    if not (frame := _Frame.around(box)).is_plain:
        box = box_in(frame)
    return frame, box


def _largest_ball(
    normals: np.ndarray, offsets: np.ndarray, speeds: np.ndarray
) -> tuple[np.ndarray, float]:
    """Its centre and radius. `speeds` say how fast it nears each facet as it grows."""
    found = _minimise(-np.eye(normals.shape[1] + 1)[-1], np.c_[normals, speeds], offsets)
    return found[:-1], found[-1]


def _normalised(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(a, axis=1)
    return a / lengths[:, None], b / lengths


def _bounding_box(*system: np.ndarray) -> Box:
    axes = np.eye(system[0].shape[1])
    lower, upper = ([_minimise(sign * e, *system) @ e for e in axes] for sign in (1, -1))
    return Box(np.array(lower), np.maximum(lower, upper))


def _minimise(cost: np.ndarray, *system: np.ndarray) -> np.ndarray:
    from scipy.optimize import linprog

    result = linprog(cost, *system, bounds=(None, None), options={"presolve": False})
    # Presolving cannot tell an empty set from an unbounded one, but copes with worse scaling.
    if result.status != 0 and (again := linprog(cost, *system, bounds=(None, None))).status == 0:
        return again.x
    if result.status == 2:
        more = " and a_eq·x = b_eq" * (len(system) > 2)
        raise InputError(
            f"The polytope is empty: no x has a·x ≤ b{more}. Check the signs, or raise b."
        )
    if result.status != 0:
        raise InputError(
            f"The polytope is unbounded in coordinate {np.argmax(np.abs(cost))}. "
            "Add rows that limit it on both sides."
        )
    return result.x
