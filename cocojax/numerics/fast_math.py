"""Cheaper float32 forms of the operations that dominate a round of Hedge.

Non-negative floats are ordered like their bits read as integers, and an integer minimum is one
instruction where a floating-point one that propagates NaN is several. float64 uses JAX's own
operations.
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
    return _exp2_negative(rate * values - rate * least)


def exp2_negative(x: jax.Array) -> jax.Array:
    """2^(−x), for an x that is not far below zero. In float32 it is exact for an integer x."""
    return _exp2_negative(x) if x.dtype == jnp.float32 else jnp.exp2(-x)


def least_non_negative(values: jax.Array) -> jax.Array:
    """The minimum of non-negative values, with the gradient stopped."""
    values = lax.stop_gradient(values)
    if values.dtype != jnp.float32 or values.size >= LIBRARY_REDUCTION:  # XLA's is then faster.
        return jnp.min(values)
    return _as_float(jnp.min(_as_bits(values)))


def running_max(so_far: jax.Array, values: jax.Array) -> jax.Array:
    """The elementwise maximum, for a non-negative `so_far`, with the gradient stopped."""
    so_far, values = lax.stop_gradient((so_far, values))
    if so_far.dtype != jnp.float32:
        return jnp.maximum(so_far, values)
    return _as_float(jnp.maximum(_as_bits(so_far), _as_bits(values.astype(so_far.dtype))))


@jax.custom_jvp
def _exp2_negative(x: jax.Array) -> jax.Array:
    """2^(−x) for x ≥ 0, as 2^(−n)·2^r with an integer n. The relative error is under 10⁻⁶.

    This takes about half the instructions of XLA's exp. The division must come last: XLA treats it
    as costly and stores the result, where it would recompute a polynomial for each reader.
    """
    x = _as_float(jnp.minimum(_as_bits(x), _UNDERFLOW))
    n = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    r = n - x
    even = r * r + _C
    # Adding 1.5·2²³ leaves −n in the low bits, without the checks of a conversion.
    exponent = _as_bits(1.5 * 2**_MANTISSA_BITS - n) << _MANTISSA_BITS
    return _as_float(_as_bits(even + _A * r) + exponent) / (even - _B * r)


_exp2_negative.defjvps(lambda tangent, result, _: tangent * -LN2 * result)


def is_exp2_negative(jaxpr: ClosedJaxpr) -> bool:
    """Whether a jaxpr is the trace of the float32 2^(−x), for which a GPU has one instruction."""
    return source_function(jaxpr) == (_exp2_negative.fun.__name__, __file__)


def _as_bits(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(x, jnp.int32)


def _as_float(bits: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(bits, jnp.float32)
