"""SVDs that keep their batches small under any `vmap`, a user's too, so that jaxlib cannot hang."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from cocojax.core.pytree import Array, Arrays, PyTree, T
from cocojax.jax_internals.factorisations import map_in_small_batches
from cocojax.runtime.configuration import default_platform, library_settings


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
        return map_in_small_batches(function, *arrays) if arrays[0].ndim > 2 else function(*arrays)

    @mapped.def_vmap
    def with_axis(size: int, batched: Sequence[bool], *arrays: jax.Array) -> tuple[T, PyTree]:
        pairs = zip(arrays, batched, strict=True)
        results = mapped(*(x if b else jnp.broadcast_to(x, (size, *x.shape)) for x, b in pairs))
        return results, jax.tree.map(lambda _: True, results)

    return mapped
