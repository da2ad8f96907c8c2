"""The exact projection on an intersection of half-spaces.

Coordinates may be in very different units, which makes corners sharp. So no Gram matrix is formed,
since that squares the conditioning, and each facet is judged by the size of its own terms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.identity.arithmetic import arithmetic_eps
from cocojax.runtime.configuration import library_settings

_NONE = -1
_ROUNDINGS = 8


class _Face(NamedTuple):
    """Independent facets, in the first `count` rows. The other rows are zero.

    Attributes:
        facets: Their indices.
        basis: Orthonormal rows with the same span as their normals, by Gram and Schmidt.
        weights: The lower triangle with basis = weights @ normals.
    """

    facets: jax.Array
    normals: jax.Array
    offsets: jax.Array
    basis: jax.Array
    weights: jax.Array
    count: jax.Array  # type: ignore[assignment]

    @classmethod
    def whole_space(cls, size: int) -> "_Face":
        square, facets = jnp.zeros((size, size)), jnp.full(size, _NONE, jnp.int32)
        return cls(facets, square, jnp.zeros(size), square, square, jnp.int32(0))

    def split(self, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Its share of each normal, and the rest, which lies along the face."""
        first = self.basis @ vector
        rest = vector - first @ self.basis
        second = self.basis @ rest  # One pass leaves the rounding of what it took away.
        return (first + second) @ self.weights, rest - second @ self.basis

    def step_to(self, residuals: jax.Array) -> jax.Array:
        """The shortest step that changes the facets' values by so much."""
        return (self.weights @ residuals) @ self.basis

    def settled(self, point: jax.Array) -> jax.Array:
        """The point, moved onto the face."""
        for _ in range(2):
            point -= self.step_to(self.normals @ point - self.offsets)
        return point

    def with_facet(self, facet: jax.Array, normal: jax.Array, offset: jax.Array) -> "_Face":
        (shares, rest), row = self.split(normal), jnp.arange(normal.size) == self.count
        length = jnp.linalg.norm(rest)
        rows = facet, normal, offset, rest / length, (row - shares) / length
        arrays = (_in_rows(row, new, old) for new, old in zip(rows, self[:-1], strict=True))
        return _Face._make((*arrays, self.count + 1))

    def first(self, count: jax.Array) -> "_Face":
        """The face of only its first `count` facets."""
        dropped = jnp.arange(self.facets.size) >= count
        arrays = (_in_rows(dropped, jnp.zeros(()), rows) for rows in self[1:-1])
        return _Face._make((jnp.where(dropped, _NONE, self.facets), *arrays, count))


class _Search(NamedTuple):
    """The point lies on the face. One more facet, `entering`, is being met.

    Attributes:
        implied: The facets that the face's own imply, to rounding.
    """

    point: jax.Array
    face: _Face
    multipliers: jax.Array
    entering: jax.Array
    entering_multiplier: jax.Array
    implied: jax.Array
    steps: jax.Array


@jax.jit
@library_settings()
def project_on_halfspaces(x: jax.Array, normals: jax.Array, offsets: jax.Array) -> jax.Array:
    """The point nearest to x with normals·point ≤ offsets, for unit normals. NaN if it fails."""
    end = _search(*jax.lax.stop_gradient((x, normals, offsets)))
    face, used = end.face, end.face.facets != _NONE
    rows, levels = jnp.where(used[:, None], normals[face.facets], 0), offsets[face.facets] * used
    # This moves as the solution does, to first order. Its value is not used.
    moving = face.split(x - end.multipliers @ rows)[1] - face.step_to(rows @ end.point - levels)
    point = end.point + (moving - jax.lax.stop_gradient(moving))
    return jnp.where(end.entering == _NONE, point, jnp.nan)


def _search(x: jax.Array, normals: jax.Array, offsets: jax.Array) -> _Search:
    """Goldfarb and Idnani's dual method, which copes with redundant and degenerate facets."""
    eps, patience = arithmetic_eps(), sum(normals.shape)
    indices, rows = jnp.arange(len(offsets), dtype=jnp.int32), jnp.arange(x.size)

    def rounding(normals: jax.Array, offsets: jax.Array, search: _Search) -> jax.Array:
        """Of those facets' values. It grows in a long search, which rounding may be prolonging."""
        sizes = jnp.abs(search.point) + _ROUNDINGS * eps * jnp.max(jnp.abs(x))
        share = _ROUNDINGS * eps * jnp.exp2((search.steps // patience).astype(x.dtype))
        return share * (jnp.abs(normals) @ sizes + jnp.abs(offsets))

    def most_violated(search: _Search) -> jax.Array:
        active = (indices[:, None] == search.face.facets[None]).any(axis=1)
        excess = normals @ search.point - offsets - rounding(normals, offsets, search)
        excess = jnp.where(active | search.implied, 0, excess)
        return jnp.where(excess.max() > 0, excess.argmax().astype(jnp.int32), _NONE)

    def step(search: _Search) -> _Search:
        point, face, multipliers, entering, entering_multiplier, implied, steps = search
        normal, offset = normals[entering], offsets[entering]
        (shares, direction), excess = face.split(normal), normal @ point - offset
        terms = jnp.abs(normal) + jnp.abs(shares) @ jnp.abs(face.normals)
        noise = _ROUNDINGS * eps * (terms + _ROUNDINGS * eps * terms.max())
        independent = (jnp.abs(direction) > 4 * noise).any() & (face.count < x.size)
        to_meet = jnp.where(independent, jax.nn.relu(excess) / (direction @ direction), jnp.inf)
        pushes = shares > _ROUNDINGS * eps * jnp.abs(shares).max()
        to_release = jnp.where(pushes, multipliers / shares, jnp.inf)
        length = jnp.minimum(to_meet, to_release.min())
        explained = excess <= jnp.abs(shares) @ rounding(face.normals, face.offsets, search)
        # The set is not empty, so a facet that cannot be met is missed only by rounding.
        is_implied = ~independent & ((explained & (entering_multiplier == 0)) | jnp.isinf(length))
        meets = ~is_implied & (to_meet <= length)
        releases = ~is_implied & ~meets
        length = jnp.where(is_implied, 0, length)
        point -= jnp.where(independent, length, 0) * direction
        multipliers = jax.nn.relu(multipliers - length * shares)
        entering_multiplier += length

        # The rows after a released facet are made again, so that no rounding is left of it.
        row = jnp.where(releases, to_release.argmin().astype(jnp.int32), face.count)
        facets = jnp.where(rows == face.count, entering, face.facets)

        def add(later: jax.Array, face: _Face) -> _Face:
            return face.with_facet(facet := facets[later], normals[facet], offsets[facet])

        face = jax.lax.fori_loop(row + releases, face.count + meets, add, face.first(row))
        later = jnp.where(
            meets & (rows == row), entering_multiplier, jnp.append(multipliers[1:], 0)
        )
        search = _Search(
            jnp.where(meets, face.settled(point), point),
            face,
            jnp.where(rows < row, multipliers, later),
            entering,
            entering_multiplier * releases,
            is_implied & (implied | (indices == entering)),
            steps + 1,
        )
        return search._replace(entering=jnp.where(releases, entering, most_violated(search)))

    def unfinished(search: _Search) -> jax.Array:
        return (search.entering != _NONE) & (search.steps < 10 * patience)

    zero, none = jnp.zeros(()), jnp.int32(_NONE)
    implied = jnp.zeros(len(offsets), bool)
    start = _Search(x, _Face.whole_space(x.size), 0 * x, none, zero, implied, jnp.int32(0))
    return jax.lax.while_loop(unfinished, step, start._replace(entering=most_violated(start)))


def _in_rows(chosen: jax.Array, new: jax.Array, array: jax.Array) -> jax.Array:
    """The array, with `new` in the chosen rows."""
    chosen = chosen.reshape(-1, *[1] * (array.ndim - 1))
    return jnp.where(chosen, jnp.broadcast_to(new, array.shape), array)
