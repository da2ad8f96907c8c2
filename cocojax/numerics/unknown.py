"""A value that is not known, and so has no derivative either."""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


@jax.custom_jvp
def nan_unless(known: jax.Array, value: jax.Array) -> jax.Array:
    """Where the result is NaN, so is its derivative. `jnp.where` would give it a slope of 0."""
    return jnp.where(known, value, jnp.nan)


@nan_unless.defjvp
def _with_tangent(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    result = nan_unless(*primals)
    return result, _spoil.bind(tangents[1], jnp.isnan(result))


def _spoilt(change: jax.Array, unknown: jax.Array) -> jax.Array:
    """A zero is kept: in reverse mode it says that this result is not the one asked about."""
    return jnp.where(unknown & (change != 0), jnp.nan, change)


# It is its own transpose, which JAX cannot work out from the comparison with zero.
_spoil = Primitive("cocojax_spoil")
_spoil.def_impl(_spoilt)
_spoil.def_abstract_eval(lambda change, unknown: change)
mlir.register_lowering(_spoil, mlir.lower_fun(_spoilt, multiple_results=False))
ad.defjvp(_spoil, lambda tangent, change, unknown: _spoil.bind(tangent, unknown), None)
ad.primitive_transposes[_spoil] = lambda cotangent, change, unknown: [
    _spoil.bind(ad.instantiate_zeros(cotangent), unknown),
    None,
]


def _mapped(arrays: tuple[jax.Array, ...], axes: tuple[int | None, ...]) -> tuple[jax.Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    return _spoil.bind(*(batching.bdim_at_front(array, axis, size) for array, axis in pairs)), 0


batching.primitive_batchers[_spoil] = _mapped
