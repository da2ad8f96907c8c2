"""Cheaper float32 forms of the operations that dominate a round of Hedge.

Floats that are not negative are ordered like their bits, and an integer minimum is one
instruction where a floating one that honours NaN is several. float64 takes the plain route.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from cocojax.jax_internals.core import ClosedJaxpr
from cocojax.jax_internals.jaxprs import source_function
from cocojax.runtime.configuration import LIBRARY_REDUCTION

LN2 = math.log(2)
_MANTISSA_BITS = 23
_UNDERFLOW = np.float32(128).view(np.int32)

# 2^r ≈ (r² + Ar + C) / (r² − Br + C) on |r| ≤ ½: the Padé approximant, moved to minimise its
# relative error. A and B differ in their last bit, which lets each fuse into a multiply-add.
_A, _B, _C = 8.677839, 8.677838, 25.039106


def decay(rate: jax.Array, values: jax.Array, least: jax.Array) -> jax.Array:
    """exp(−rate·(values − least)), where no value is below `least` and rate·least is small."""
    if values.dtype != jnp.float32:
        return jnp.exp(rate * (least - values))
    rate = rate / LN2
    return _half_to_the(rate * values - rate * least)


def half_to_the(x: jax.Array) -> jax.Array:
    """2^(−x), for an x that is not far below zero. In float32 it is exact for a whole x."""
    return _half_to_the(x) if x.dtype == jnp.float32 else jnp.exp2(-x)


def least_non_negative(values: jax.Array) -> jax.Array:
    """The minimum of values that are not negative. It has no gradient."""
    values = lax.stop_gradient(values)
    if values.dtype != jnp.float32 or values.size >= LIBRARY_REDUCTION:  # Faster still.
        return jnp.min(values)
    return _as_float(jnp.min(_as_bits(values)))


def running_max(so_far: jax.Array, values: jax.Array) -> jax.Array:
    """The elementwise maximum, for a `so_far` that is not negative. It has no gradient."""
    so_far, values = lax.stop_gradient((so_far, values))
    if so_far.dtype != jnp.float32:
        return jnp.maximum(so_far, values)
    return _as_float(jnp.maximum(_as_bits(so_far), _as_bits(values.astype(so_far.dtype))))


@jax.custom_jvp
def _half_to_the(x: jax.Array) -> jax.Array:
    """2^(−x) for x ≥ 0, as 2^(−n)·2^r with n whole. The relative error is under 10⁻⁶.

    It takes about half the instructions of XLA's exp. It must end in the division: XLA treats
    that as costly and keeps the result, where it would recompute a polynomial for each reader.
    """
    x = _as_float(jnp.minimum(_as_bits(x), _UNDERFLOW))
    n = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    r = n - x
    even = r * r + _C
    # Adding 1.5·2²³ leaves −n in the low bits, without the checks of a conversion.
    exponent = _as_bits(1.5 * 2**_MANTISSA_BITS - n) << _MANTISSA_BITS
    return _as_float(_as_bits(even + _A * r) + exponent) / (even - _B * r)


_half_to_the.defjvps(lambda tangent, result, _: tangent * -LN2 * result)


def is_half_to_the(jaxpr: ClosedJaxpr) -> bool:
    """Whether this is the trace of the float32 2^(−x). A GPU has one instruction for that."""
    return source_function(jaxpr) == (_half_to_the.fun.__name__, __file__)


def _as_bits(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(x, jnp.int32)


def _as_float(bits: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(bits, jnp.float32)
