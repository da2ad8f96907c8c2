"""Bounded intersections of half-spaces."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.errors import InputError
from cocojax.geometry.box import Box
from cocojax.geometry.convex_set import ConvexSet, norm
from cocojax.geometry.halfspaces import project_on_halfspaces
from cocojax.pytree import Array, Scalar, is_concrete, pytree_dataclass
from cocojax.validation import checked_array, limited

# The number of vertices can grow exponentially. Beyond these sizes a bounding box stands in.
_MOST_DIMENSIONS, _MOST_FACETS = 6, 200
_MIXING_STEPS = 40


@pytree_dataclass
class Polytope(ConvexSet):
    """The points with a·x ≤ b, for an `a` of shape (k, d). It must have an interior.

    Its centre is that of the largest ball inside it. Its diameter and the functions' ranges are
    exact up to 6 dimensions and 200 facets, and beyond that are those of its bounding box.

    Args:
        a: Of shape (k, d), with no row of zeros.
        b: Of shape (k,).

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> triangle = cj.domains.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
        >>> triangle.project(jnp.array([3.0, 0.5])).round(5).tolist()
        [1.0, 0.0]
    """

    a: Array = limited(None)
    b: Array = limited(None)
    # Worked out by linear programmes on the host, so they cannot wait until they are traced.
    _center: Array = limited(None, init=False, repr=False)
    _diameter: Scalar = limited(None, init=False, repr=False)
    _box: Box = limited(None, init=False, repr=False)
    _vertices: Array | None = limited(None, init=False, repr=False)

    def __post_init__(self) -> None:
        if not is_concrete((self.a, self.b)):
            raise InputError("A Polytope needs known values. Build it outside jit, vmap and grad.")
        a, b = (np.asarray(checked_array(n, getattr(self, n)), float) for n in ("a", "b"))
        if a.ndim != 2 or a.size == 0 or b.shape != a.shape[:1]:
            raise InputError(
                f"a has shape {a.shape} and b has shape {b.shape}. Make them (k, d) and (k,)."
            )
        if not a.any(axis=1).all():
            raise InputError(f"Row {np.argmin(a.any(axis=1))} of a is zero. Remove it.")
        lengths = np.linalg.norm(a, axis=1)
        vars(self).update(a=a, b=b, **_survey(a / lengths[:, None], b / lengths))

    @property
    def center(self) -> jax.Array:
        return jnp.asarray(self._center, dtype=float)

    @property
    def diameter(self) -> Scalar:
        return self._diameter

    @property
    def has_exact_extent(self) -> bool:
        return self._vertices is not None

    def distance_outside(self, x: jax.Array) -> jax.Array:
        normals, offsets = self._unit_facets()
        return jnp.max(jnp.sum(x[None] * normals, axis=1) - offsets)

    def project(self, x: Array) -> jax.Array:
        return project_on_halfspaces(jnp.asarray(x, dtype=float), *self._unit_facets())

    @partial(jax.jit, static_argnames="count")
    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """By hit-and-run from the centre, which is close to uniform unless the set is thin."""
        normals, offsets = self._unit_facets()

        def step(x: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
            direction_key, length_key = jax.random.split(key)
            direction = jax.random.normal(direction_key, x.shape)
            speeds = jnp.sum(normals * direction[None], axis=1)
            hits = jax.nn.relu(offsets - jnp.sum(normals * x[None], axis=1)) / speeds
            back = jnp.max(jnp.where(speeds < 0, hits, -jnp.inf))
            ahead = jnp.min(jnp.where(speeds > 0, hits, jnp.inf))
            return x + jax.random.uniform(length_key, minval=back, maxval=ahead) * direction, None

        keys = jax.random.split(key, (count, _MIXING_STEPS * self.dimension))
        return jax.vmap(lambda keys: jax.lax.scan(step, self.center, keys)[0])(keys)

    def support(self, direction: jax.Array) -> jax.Array:
        if self._vertices is None:
            return self._box.support(direction)
        return jnp.max(jnp.sum(direction[None] * self._vertices, axis=1))

    def farthest(self, point: jax.Array, order: int = 2) -> jax.Array:
        if self._vertices is None:
            return self._box.farthest(point, order)
        return jnp.max(norm(point[None] - self._vertices, order))

    def excess(self, x: jax.Array) -> jax.Array:
        return jnp.max(jnp.sum(x[None] * self.a, axis=1) - self.b)

    def _unit_facets(self) -> tuple[jax.Array, jax.Array]:
        lengths = norm(jnp.asarray(self.a), 2)
        return jnp.divide(self.a, lengths[:, None]), jnp.divide(self.b, lengths)


def _survey(normals: np.ndarray, offsets: np.ndarray) -> dict[str, Any]:
    """The centre, diameter, bounding box and vertices, if the set is a valid domain."""
    from scipy.spatial import HalfspaceIntersection, distance  # Slow to import, like linprog.

    facets, dimension = normals.shape
    axes = np.eye(dimension)
    lower = np.array([_minimise(axis, normals, offsets) @ axis for axis in axes])
    upper = np.array([_minimise(-axis, normals, offsets) @ axis for axis in axes])
    inscribed = _minimise(-np.eye(dimension + 1)[-1], np.c_[normals, np.ones(facets)], offsets)
    center, diameter, vertices = inscribed[:-1], float(np.linalg.norm(upper - lower)), None
    if inscribed[-1] <= 1e-9 * diameter:
        raise InputError(
            "The polytope has no interior. Eliminate its equalities by using fewer coordinates, "
            "or use a Simplex."
        )
    if 1 < dimension <= _MOST_DIMENSIONS and facets <= _MOST_FACETS:
        vertices = HalfspaceIntersection(np.c_[normals, -offsets], center).intersections
        diameter = max(distance.cdist([vertex], vertices).max() for vertex in vertices)
    box = Box(lower, upper)
    return {"_center": center, "_diameter": float(diameter), "_box": box, "_vertices": vertices}


def _minimise(cost: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    from scipy.optimize import linprog

    result = linprog(cost, a, b, bounds=(None, None), options={"presolve": False})
    if result.status == 2:
        raise InputError("The polytope is empty: no x has a·x ≤ b. Check the signs, or raise b.")
    if result.status != 0:
        raise InputError(
            f"The polytope is unbounded in coordinate {np.argmax(np.abs(cost))}. "
            "Add rows that limit it on both sides."
        )
    return result.x
