"""Rules for factorising small matrices and for triangular solves, as loops in JAX.

Each iteration updates a whole array, so that the loop is short to compile and vectorises. They
read the same triangle as LAPACK does, and fail as it does.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.rules.random_numbers import Expand, vmapped
from cocojax.compiler.graph.views import View

# The most rows for which a rule is about as fast as LAPACK in one run. In many, it is faster.
_MOST_ROWS, _MOST_ROWS_OF_EIGH = 20, 12
# BLAS is faster at a solve whose right-hand sides have over 4096 entries.
_MOST_ENTRIES = 2**12
# Jacobi's method takes under 10 sweeps on a small matrix.
_MOST_SWEEPS = 40


@jax.jit
def _cholesky(a: Array) -> Array:
    """The lower factor, or NaN everywhere if the matrix is not positive definite."""
    index, (columns, roots) = _indices(len(a)), _cholesky_columns(a.T)
    diagonal = jnp.where(index[:, None] == index[None], roots[None], 0)
    factor = jnp.where(index[:, None] > index[None], columns.T, diagonal)
    return jnp.where(jnp.all(roots > 0), factor, jnp.nan)


def _cholesky_columns(a: Array) -> tuple[Array, Array]:
    """The factor's columns, which are valid only below the diagonal, and that diagonal.

    After each 8 columns the loop goes on with a smaller matrix, whose rows are whole vectors.
    """

    def eliminate(rest: Array, k: Array) -> tuple[Array, Any]:
        root = jnp.sqrt(rest[k, k])
        column = rest[k] / root
        return rest - jnp.outer(column, column), (column, root)

    count = (len(a) - 1) % 8 + 1
    rest, (columns, roots) = lax.scan(eliminate, a, _indices(count))
    if count == len(a):
        return columns, roots
    later, later_roots = _cholesky_columns(rest[count:, count:])
    later = jnp.pad(later, [(0, 0), (count, 0)])
    return jnp.concatenate([columns, later]), jnp.concatenate([roots, later_roots])


@partial(jax.jit, static_argnames=("lower", "unit_diagonal"))
def _substitution(a: Array, b: Array, lower: bool, unit_diagonal: bool) -> Array:
    """The solution of a·x = b. The other triangle affects only rows that are already solved."""

    def eliminate(rest: Array, k: Array) -> tuple[Array, Array]:
        row = rest[k] if unit_diagonal else rest[k] / a[k, k]
        return rest - jnp.outer(a[:, k], row), row

    return lax.scan(eliminate, b, _indices(len(a)), reverse=not lower)[1]


@jax.jit
def _lu(a: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with partial pivoting: the factors, the pivots and their permutation."""
    rows, columns = map(_indices, a.shape)

    def eliminate(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        a, permutation = state
        pivot = lax.argmax(jnp.where(rows >= k, abs(a[:, k]), -1), 0, jnp.int32)

        def swapped(x: Array) -> Array:
            row = rows.reshape(-1, *[1] * (x.ndim - 1))
            return jnp.where(row == k, x[pivot][None], jnp.where(row == pivot, x[k][None], x))

        top, size = a[pivot], a[pivot, k]
        factors = swapped(a[:, k]) / jnp.where(size == 0, 1, size)
        a, is_below = swapped(a), (rows > k)[:, None]
        a = jnp.where(is_below & (columns > k)[None], a - jnp.outer(factors, top), a)
        a = jnp.where(is_below & (columns == k)[None], factors[:, None], a)
        return (a, swapped(permutation)), pivot

    (a, permutation), pivots = lax.scan(eliminate, (a, rows), _indices(min(a.shape)))
    return a, pivots, permutation


@jax.jit
def _jacobi(a: Array) -> tuple[Array, Array]:
    """The eigenvectors and ascending eigenvalues of the symmetric matrix with this lower triangle.

    Each step rotates disjoint pairs of coordinates, so that the entry of each pair becomes zero. A
    sweep has every pair once. Each eigenvector's entry of largest magnitude is positive.
    """
    index, limits = _indices(len(a)), jnp.finfo(a.dtype)
    is_diagonal = index[:, None] == index[None]
    a = jnp.where(index[:, None] >= index[None], a, a.T)
    # Scaling by a power of two is exact, and keeps the steps from overflowing or underflowing.
    largest = abs(a).max()
    scale = _power_of_two(jnp.clip(largest, limits.tiny, 1 / limits.tiny))
    a /= scale

    def is_large(entry: Array, root: Array, other_root: Array) -> Array:
        """Compared with its own row and column, so coordinates may have different units."""
        return abs(entry) > limits.eps / 2 * root * other_root

    def rotate(
        state: tuple[Array, Array, Array], partner: Array | np.ndarray
    ) -> tuple[tuple[Array, Array, Array], None]:
        values, rest, vectors = state
        entry = rest[jnp.maximum(index, partner), jnp.minimum(index, partner)]
        other = values[partner]
        ratio = (other - values) / (2 * entry)
        sign = jnp.where(jnp.where(ratio == 0, index < partner, ratio > 0), 1, -1).astype(a.dtype)
        tangent = sign / (abs(ratio) + jnp.sqrt(ratio * ratio + 1))
        roots = jnp.sqrt(abs(values)), jnp.sqrt(abs(other))
        tangent = jnp.where(is_large(entry, *roots), tangent, 0)
        cosine = lax.rsqrt(tangent * tangent + 1)
        sine = tangent * cosine

        def rotated(x: Array) -> Array:
            return cosine[:, None] * x - sine[:, None] * x[partner]

        is_solved = is_diagonal | (partner[:, None] == index[None])
        rest = jnp.where(is_solved, 0, rotated(rotated(rest).T))
        return (values - tangent * entry, rest, rotated(vectors)), None

    def is_unsolved(state: tuple[Array, Array, Array]) -> Array:
        roots = jnp.sqrt(abs(state[0]))
        return is_large(state[1], roots[:, None], roots[None]).any()

    state = a[index, index], jnp.where(is_diagonal, 0, a), is_diagonal.astype(a.dtype)
    sweeps, (values, _, vectors) = lax.while_loop(
        lambda both: (both[0] < _MOST_SWEEPS) & is_unsolved(both[1]),
        lambda both: (both[0] + 1, lax.scan(rotate, both[1], _round_robin(len(a)))[0]),
        (jnp.int32(0), state),
    )
    leading = vectors[index, abs(vectors).argmax(1)]
    vectors /= (jnp.sign(leading) * jnp.sqrt((vectors * vectors).sum(1)))[:, None]
    values, order = lax.sort_key_val(values, index)
    is_solved = jnp.isfinite(largest) & (sweeps < _MOST_SWEEPS)
    vectors, values = (jnp.where(is_solved, x, jnp.nan) for x in (vectors[order].T, values * scale))
    return vectors, values


def _round_robin(players: int) -> np.ndarray:
    """Each player's partner in each round of a tournament. One who sits out is their own."""
    odd = players - 1 + players % 2
    own = np.arange(odd, dtype=np.int32)
    partners = (2 * own[:, None] - own[None]) % odd
    if players == odd:
        return partners
    return np.column_stack([np.where(partners == own[None], odd, partners), own])


def _power_of_two(x: Array) -> Array:
    """The largest that is at most x, which must be a positive normal number."""
    digits, bits = jnp.finfo(x.dtype).nmant, x.view(f"i{x.dtype.itemsize}")
    return (bits >> digits << digits).view(x.dtype)


def _indices(length: int) -> Array:
    return jnp.arange(length, dtype=jnp.int32)


def _on_each_matrix(
    function: Callable[..., Any], expand: Expand, *matrices: View, most_rows: int = _MOST_ROWS
) -> list[View]:
    """Translate a function of single matrices, mapped over their leading axes."""
    first = matrices[0]
    if not all(x.size and x.dtype.kind == "f" for x in matrices):
        raise Declined("on an empty matrix, or one of integers")
    if max(first.shape[-2:]) > most_rows or math.prod(matrices[-1].shape[-2:]) > _MOST_ENTRIES:
        first.root.slow.append("a large factorisation or solve")
    return expand(vmapped(function, len(first.shape) - 2), *matrices)


def _transposed(x: View) -> View:
    *batch, rows, columns = range(len(x.shape))
    return x.transposed([*batch, columns, rows])


def _triangular_solve(
    expand: Expand,
    a: View,
    b: View,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> View:
    """x·a = b is solved as aᵀ·xᵀ = bᵀ."""
    if transpose_a == left_side:
        a, lower = _transposed(a), not lower
    solve = partial(_substitution, lower=lower, unit_diagonal=unit_diagonal)
    (x,) = _on_each_matrix(solve, expand, a, b if left_side else _transposed(b))
    return x if left_side else _transposed(x)


def _eigh(expand: Expand, a: View, *, lower: bool, sort_eigenvalues: bool) -> list[View]:
    a = a if lower else _transposed(a)
    return _on_each_matrix(_jacobi, expand, a, most_rows=_MOST_ROWS_OF_EIGH)


RULES: dict[str, Callable[..., Any]] = {
    "cholesky": lambda expand, a: _on_each_matrix(_cholesky, expand, a),
    "lu": lambda expand, a: _on_each_matrix(_lu, expand, a),
    "triangular_solve": _triangular_solve,
    "eigh": _eigh,
}
