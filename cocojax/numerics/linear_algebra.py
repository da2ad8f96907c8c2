"""Factorisations that are safe under `vmap`, on many threads.

On a CPU, jaxlib hands a large batch of matrices to XLA's thread pool, and waits for them on a
thread of that pool. Once every thread so waits, the process hangs. So batches are kept small.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from cocojax.core.pytree import Array, Arrays, PyTree, T
from cocojax.runtime.configuration import default_platform, library_settings

# The most m·n·min(m, n) of a batch, well under where jaxlib starts to share one out.
_SVD_WORK = 5_000


@jax.custom_jvp
def thin_svd(matrix: jax.Array) -> Arrays:
    """U, the singular values and Vᵀ."""
    return _in_batches(_thin_svd)(matrix)


@thin_svd.defjvp
@library_settings()
def _thin_svd_with_tangent(primals: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
    """For second derivatives. Through `custom_vmap`, JAX would recurse without end."""
    return jax.jvp(_thin_svd, primals, tangents)


def _thin_svd(matrix: jax.Array) -> Arrays:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))


@jax.custom_jvp
def singular_values(matrix: Array) -> jax.Array:
    """The greatest comes first."""
    return _in_batches(jnp.linalg.svdvals)(matrix)


@singular_values.defjvp
@library_settings()
def _singular_values_with_tangent(primals: Arrays, tangents: Arrays) -> tuple[jax.Array, jax.Array]:
    left, values, right = thin_svd(primals[0])
    return values, jnp.sum(left * (tangents[0] @ right.T), axis=0)


def _in_batches(function: Callable[..., T]) -> Callable[..., T]:
    """Its first argument is a matrix. Each `vmap` adds a leading axis to all of them."""
    if default_platform() != "cpu":
        return function

    @custom_vmap
    def mapped(*arrays: jax.Array) -> T:
        *batch, rows, columns = arrays[0].shape
        if not batch:
            return function(*arrays)
        size = max(1, _SVD_WORK // (rows * columns * min(rows, columns)))
        flat = [array.reshape(-1, *array.shape[len(batch) :]) for array in arrays]
        if math.prod(batch) <= size:
            results = jax.vmap(function)(*flat)
        else:
            results = jax.lax.map(lambda each: function(*each), flat, batch_size=size)
        return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)

    @mapped.def_vmap
    def with_axis(size: int, batched: Sequence[bool], *arrays: jax.Array) -> tuple[T, PyTree]:
        pairs = zip(arrays, batched, strict=True)
        results = mapped(*(x if b else jnp.broadcast_to(x, (size, *x.shape)) for x, b in pairs))
        return results, jax.tree.map(lambda _: True, results)

    return mapped
