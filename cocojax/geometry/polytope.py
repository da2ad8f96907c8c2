"""Bounded intersections of half-spaces."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.errors import InputError
from cocojax.core.pytree import Array, Scalar, is_concrete, pytree_dataclass
from cocojax.core.validation import checked_array, limited
from cocojax.geometry.box import Box
from cocojax.geometry.convex_set import ConvexSet, each_point, norm
from cocojax.geometry.halfspaces import project_on_halfspaces
from cocojax.geometry.surveys import sliced, survey
from cocojax.identity.jit import jit

_MIXING_STEPS = 40


@pytree_dataclass
class Polytope(ConvexSet):
    """The points with a·x ≤ b, and a_eq·x = b_eq. Without equalities, it must have an interior.

    Its centre is that of the largest ball inside it. Its diameter and the functions' ranges are
    exact up to 6 free dimensions and 200 facets, and beyond that are those of its bounding box.

    Args:
        a: Of shape (k, d), with no row of zeros.
        b: Of shape (k,).
        a_eq: Of shape (j, d). Its rows may depend on one another, as those of a flow do.
        b_eq: Of shape (j,).

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> triangle = cj.domains.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
        >>> triangle.project(jnp.array([3.0, 0.5])).round(5).tolist()
        [1.0, 0.0]
    """

    a: Array = limited(None)
    b: Array = limited(None)
    a_eq: Array | None = limited(None, default=None)
    b_eq: Array | None = limited(None, default=None)
    # Worked out by linear programmes on the host, so they cannot wait until they are traced.
    _center: Array = limited(None, init=False, repr=False)
    _diameter: Scalar = limited(None, init=False, repr=False)
    _box: Box = limited(None, init=False, repr=False)
    _vertices: Array | None = limited(None, init=False, repr=False)
    # With equalities: the same set about its centre, in the orthonormal columns of the basis.
    _slice: "Polytope | None" = limited(None, init=False, repr=False)
    _basis: Any = limited(None, init=False, repr=False)

    _shape = None

    def __post_init__(self) -> None:
        if not is_concrete((self.a, self.b, self.a_eq, self.b_eq)):
            raise InputError("A Polytope needs known values. Build it outside jit, vmap and grad.")
        a, b = _checked_rows(a=self.a, b=self.b)
        vars(self).update(a=a, b=b, _slice=None, _basis=None)
        if self.a_eq is None and self.b_eq is None:
            vars(self).update(survey(a, b))
            return
        a_eq, b_eq = _checked_rows(a_eq=self.a_eq, b_eq=self.b_eq)
        if a_eq.shape[1] != a.shape[1]:
            raise InputError(
                f"a has {a.shape[1]} columns but a_eq has {a_eq.shape[1]}. Give both one for each "
                "coordinate."
            )
        box, origin, basis, normals, offsets = sliced(a, b, a_eq, b_eq)
        middle = survey(normals, offsets)["_center"]
        inner, center = Polytope(normals, offsets - normals @ middle), origin + basis @ middle
        vars(self).update(
            a_eq=a_eq,
            b_eq=b_eq,
            _slice=inner,
            _basis=basis,
            _center=center,
            _diameter=min(inner._diameter, float(np.linalg.norm(box.upper - box.lower))),
            _box=box,
            _vertices=None if inner._vertices is None else center + inner._vertices @ basis.T,
        )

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
        if self._slice is not None:
            inner = self._lowered(x)
            return jnp.maximum(
                self._slice.distance_outside(inner), norm(x - self._lifted(inner), 2)
            )
        normals, offsets = self._unit_facets()
        return jnp.max(jnp.sum(x[None] * normals, axis=1) - offsets)

    def project(self, x: Array) -> jax.Array:
        return each_point(self._nearest, x, self.a.shape[-1])

    def _nearest(self, x: jax.Array) -> jax.Array:
        if self._slice is not None:
            return self._lifted(self._slice.project(self._lowered(x)))
        return project_on_halfspaces(x, *self._unit_facets())

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        """By hit-and-run from the centre, which is close to uniform unless the set is thin."""
        return Polytope._sample(self, key, count=count)

    @jit("count")
    def _sample(self, key: jax.Array, count: int) -> jax.Array:
        if self._slice is not None:
            return jax.vmap(self._lifted)(self._slice.sample(key, count))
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
        if self._slice is not None:
            return self._slice.excess(self._lowered(x))
        return jnp.max(jnp.sum(x[None] * self.a, axis=1) - self.b)

    def span(self) -> jax.Array:
        return super().span() if self._basis is None else jnp.asarray(self._basis, dtype=float)

    def _overstep(self, x: jax.Array, distance: jax.Array) -> jax.Array:
        def shares(a: Array, b: Array) -> jax.Array:
            allowed = jnp.sum(jnp.abs(a) * self._box._tolerances()[None], axis=1)
            return (jnp.sum(x[None] * a, axis=1) - b) / allowed

        share = shares(self.a, self.b).max()
        if self.a_eq is not None and self.b_eq is not None:
            share = jnp.maximum(share, jnp.abs(shares(self.a_eq, self.b_eq)).max())
        return jnp.maximum(distance, share * self.rounding_distance)

    def _reaches(self) -> jax.Array:
        return jnp.maximum(self._box.upper - self.center, self.center - self._box.lower)

    def _lowered(self, x: jax.Array) -> jax.Array:
        return jnp.sum((x - self.center)[:, None] * self._basis, axis=0)

    def _lifted(self, inner: jax.Array) -> jax.Array:
        return self.center + jnp.sum(inner[None] * self._basis, axis=1)

    def _unit_facets(self) -> tuple[jax.Array, jax.Array]:
        lengths = norm(jnp.asarray(self.a), 2)
        return jnp.divide(self.a, lengths[:, None]), jnp.divide(self.b, lengths)


def _checked_rows(**pair: Array | None) -> tuple[np.ndarray, np.ndarray]:
    left, right = pair
    if any(value is None for value in pair.values()):
        raise InputError(f"Give both {left} and {right}.")
    a, b = (np.asarray(checked_array(name, value), float) for name, value in pair.items())
    if a.ndim != 2 or a.size == 0 or b.shape != a.shape[:1]:
        raise InputError(
            f"{left} has shape {a.shape} and {right} has shape {b.shape}. "
            "Make them (k, d) and (k,)."
        )
    if not a.any(axis=1).all():
        raise InputError(f"Row {np.argmin(a.any(axis=1))} of {left} is zero. Remove it.")
    return a, b
