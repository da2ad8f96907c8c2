"""Special functions in plain arithmetic, which vectorises. Each is accurate to a few ulps."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from cocojax.compiler.graph.views import View, apply, select

_LN2 = math.log(2)
# ln 2 as a sum. The high part has 9 bits, so its product with any exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.1219444005469058e-4
# Above 2²⁸, x² ± 1 rounds to x².
_HUGE = 2.0**28


def exp(x: View) -> View:
    _, exponent, rest = _in_powers_of_two(x)
    return _scaled(small_expm1(rest) + 1, exponent)


def expm1(x: View) -> View:
    whole, _, rest = _in_powers_of_two(x)
    return select(x.equals(0), x, select(whole.equals(0), small_expm1(rest), exp(x) - 1))


def exp2(x: View) -> View:
    x = _in_range(x, 1)
    whole, exponent = rounded(x)
    return _scaled(small_expm1((x - whole) * _LN2) + 1, exponent)


def log(x: View) -> View:
    return _logarithm(x, lambda e, series: e * _LN2_HIGH + (e * _LN2_LOW + series))


def log2(x: View) -> View:
    """It is exact at a power of two."""
    return _logarithm(x, lambda e, series: e + series * (1 / _LN2))


def _logarithm(x: View, combined: Callable[[View, View], View]) -> View:
    """Combine e and ln m, where x = m·2^e with m near 1, and ln m = 2·artanh((m − 1)/(m + 1))."""
    integer, digits = _integer(x), np.finfo(x.dtype).nmant
    is_denormal = x < np.finfo(x.dtype).tiny if x.root.on_gpu else None
    bits = (select(is_denormal, x * 2.0**digits, x) if is_denormal else x).bits_as(integer)
    exponent = (bits - np.array(0.5**0.5, x.dtype).view(integer).item()) >> digits
    mantissa = (bits - (exponent << digits)).bits_as(x.dtype)
    s, e = (mantissa - 1) / (mantissa + 1), exponent.astype(np.int32).astype(x.dtype)
    e = select(is_denormal, e - digits, e) if is_denormal else e
    terms = 5 if x.dtype == np.float32 else 11
    series = s * polynomial([2 / (2 * k + 1) for k in reversed(range(terms))], s * s)
    others = select(x.equals(0), -np.inf, select(x < 0, np.nan, x))
    return select((x > 0) & (x < np.inf), combined(e, series), others)


def log1p(x: View) -> View:
    """ln(1 + x). With u = 1 + x, the factor x/(u − 1) cancels the rounding error in u."""
    u = x + 1
    return select(u.equals(1) | u.equals(np.inf), x, log(u) * select(u > 0, x / (u - 1), 1.0))


def logistic(x: View) -> View:
    return 1 / (1 + exp(-x))


def tanh(x: View) -> View:
    grown = expm1(select(abs(x) > 20, 40.0, abs(x) * 2))
    return apply("copysign", grown / (grown + 2), x)


def asinh(x: View) -> View:
    size = abs(x)
    usual = log1p(size + size * size / (1 + apply("sqrt", 1 + size * size)))
    return apply("copysign", select(size > _HUGE, log(size) + _LN2, usual), x)


def acosh(x: View) -> View:
    above = x - 1
    usual = log1p(above + apply("sqrt", above * (x + 1)))
    return select(x < 1, np.nan, select(x > _HUGE, log(x) + _LN2, usual))


def atanh(x: View) -> View:
    size = abs(x)
    return apply("copysign", log1p(2 * size / (1 - size)) * 0.5, x)


def polynomial(coefficients: Sequence[View | float], x: View) -> View:
    """Horner's rule. The constant term is last."""
    total = x.like(coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def small_expm1(x: View) -> View:
    """e^x − 1 by its Taylor series, for |x| up to ln 2 / 2."""
    degree = 7 if x.dtype == np.float32 else 13
    return x * x * polynomial([1 / math.factorial(k) for k in range(degree, 1, -1)], x) + x


def _in_powers_of_two(x: View) -> tuple[View, View, View]:
    """Write x = n·ln 2 + r with |r| ≤ ln 2 / 2. Returns n as a float, n as an integer, and r."""
    x = _in_range(x, _LN2)
    whole, exponent = rounded(x * (1 / _LN2))
    return whole, exponent, (x - whole * _LN2_HIGH) - whole * _LN2_LOW


def _in_range(x: View, unit: float) -> View:
    """Clamp x to just beyond where 2^(x/unit) overflows or underflows. NaN is kept."""
    limits = np.finfo(x.dtype)
    low, high = (limits.minexp - limits.nmant - 2) * unit, (limits.maxexp + 1) * unit
    x = select(x < low, low, x)
    return select(x > high, high, x)


def rounded(x: View) -> tuple[View, View]:
    """x rounded to the nearest integer, as a float and as an integer.

    Adding 1.5·2^(mantissa bits) does the rounding, since that sum has no fractional bits.
    """
    shift = np.array(1.5 * 2.0 ** np.finfo(x.dtype).nmant, x.dtype)
    total = x + shift.item()
    return total - shift.item(), total.bits_as(_integer(x)) - shift.view(_integer(x)).item()


def _scaled(x: View, exponent: View) -> View:
    """x·2^exponent, in two steps since that power alone may be out of range."""
    limits, half = np.finfo(x.dtype), exponent >> 1
    for part in (half, exponent - half):
        x *= ((part + (limits.maxexp - 1)) << limits.nmant).bits_as(x.dtype)
    return x


def _integer(x: View) -> np.dtype:
    return np.dtype(f"i{x.dtype.itemsize}")
