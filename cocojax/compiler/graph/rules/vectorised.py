"""Functions of the C library in plain arithmetic, since a call for each lane is slow on a CPU.

Each is accurate to a few ulps.
"""

import math
from collections.abc import Callable
from functools import wraps

import numpy as np

from cocojax.compiler.graph.loops import OpenLoop
from cocojax.compiler.graph.rules.special import exp, expm1, log, polynomial, rounded, small_expm1
from cocojax.compiler.graph.views import View, apply, pinned, reduced, select

# π/2 as a sum. Each of the first three parts has 33 bits, so its product with up to 2²⁰ is exact.
_HALF_PI = ["0x1.921fb544p0", "0x1.0b4611a6p-34", "0x1.3198a2ep-69", "0x1.b839a252049c1p-104"]
_LARGE_ANGLE = 2.0**20

# Chebyshev fits of erfc(x)·e^(x²)·(x + ½) in t = (x − c)/(x + c), from x = ½ to where erfc
# underflows. c is 2 in float32, and 4 in float64. The constant term is last.
_ERFC_32 = [-0.000681307571, 0.00047895307, 0.00436434543, -0.00397625993, -0.027113373]
_ERFC_32 += [0.0820215561, -0.0830148641, -0.0463818, 0.638489186]
_ERFC_64 = [-4.528190201160101e-09, 3.7076617455592124e-08, 2.917873509336108e-08]
_ERFC_64 += [-3.9091506153680203e-07, 1.548049457555625e-07, 2.8395708725386453e-06]
_ERFC_64 += [-5.615583576370659e-06, -1.2192929401754685e-05, 7.531248788627497e-05]
_ERFC_64 += [-9.963020378303592e-05, -0.00037888701906033627, 0.0025159853142903443]
_ERFC_64 += [-0.008098866976703669, 0.01858375773433407, -0.03316518291029209]
_ERFC_64 += [0.0468664175011824, -0.050519533017982204, 0.03404852712729245]
_ERFC_64 += [0.007689826051307205, -0.06981055842028083, 0.6164975593127763]

# From Giles, "Approximating the erfinv function", which XLA uses too.
_ERF_INV_CENTRE = [2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 2.1858087e-04]
_ERF_INV_CENTRE += [-0.00125372503, -0.00417768164, 0.246640727, 1.50140941]
_ERF_INV_TAIL = [-0.000200214257, 0.000100950558, 0.00134934322, -0.00367342844, 0.00573950773]
_ERF_INV_TAIL += [-0.0076224613, 0.00943887047, 1.00167406, 2.83297682]
# A Chebyshev fit like Giles's, in √w − 5, for the w above 16 that only float64 can reach.
_ERF_INV_FAR = [-1.171761654e-06, 5.098579475e-06, -1.956849228e-05, 7.561055569e-05]
_ERF_INV_FAR += [-0.0002150497779, -0.0001386398051, 1.010300465, 4.849906399]


def _on_vectors(function: Callable[..., View]) -> Callable[..., View]:
    """Use the library's function of the same name for a single number, and for a GPU's threads."""

    @wraps(function)
    def chosen(*operands: View) -> View:
        is_vector = any(x.lane_stride or any(x.strides) for x in operands)
        if is_vector and not operands[0].root.on_gpu:
            return function(*operands)
        return apply(function.__name__, *operands)

    return chosen


@_on_vectors
def pow(x: View, y: View) -> View:
    """In float32 this is e^(y·ln x), computed in float64. XLA too calls the library in float64."""
    if y.number in (-0.5, 0.5, 1.5):
        x = x.broadcast(np.broadcast_shapes(x.shape, y.shape))
        x = select(x.equals(0) | x.equals(-np.inf), abs(x), x)
        root = apply("sqrt", x)
        return root if y.number == 0.5 else x * root if y.number == 1.5 else 1 / root
    if x.dtype == np.float64:
        return apply("pow", x, y)
    size = exp(y.astype(np.float64) * log(abs(x).astype(np.float64))).astype(x.dtype)
    size = select(y.equals(0) | abs(x).equals(1), 1, size)
    is_whole, is_even = (apply("floor", each).equals(each) for each in (y, y * 0.5))
    signed = select(is_whole & ~is_even, apply("copysign", size, x), size)
    return select((x < 0) & (x > -np.inf) & ~is_whole, np.nan, signed)


@_on_vectors
def sin(x: View) -> View:
    sine, _ = _sine_and_cosine(x)
    return _unless_large("sin", x, select(x.equals(0), x, sine.astype(x.dtype)))


@_on_vectors
def cos(x: View) -> View:
    return _unless_large("cos", x, _sine_and_cosine(x)[1].astype(x.dtype))


@_on_vectors
def tan(x: View) -> View:
    sine, cosine = _sine_and_cosine(x)
    return _unless_large("tan", x, select(x.equals(0), x, (sine / cosine).astype(x.dtype)))


@_on_vectors
def asin(x: View) -> View:
    return apply("copysign", _angle(abs(x), apply("sqrt", (1 - x) * (1 + x))), x)


@_on_vectors
def acos(x: View) -> View:
    acute = _angle(apply("sqrt", (1 - x) * (1 + x)), abs(x))
    return select(x < 0, math.pi - acute, acute)


@_on_vectors
def atan(x: View) -> View:
    return apply("copysign", _angle(abs(x), x.like(1)), x)


@_on_vectors
def atan2(y: View, x: View) -> View:
    longer = abs(y).maximum(abs(x))
    height, width = (select(abs(each).equals(longer), 1, abs(each) / longer) for each in (y, x))
    acute = _angle(select(y.equals(0), 0, height), width)
    is_obtuse = apply("copysign", x.like(1), x) < 0
    return apply("copysign", select(is_obtuse, math.pi - acute, acute), y)


@_on_vectors
def cbrt(x: View) -> View:
    """A step of Newton's method corrects the rounding of the logarithm."""
    size = abs(x)
    root = exp(log(size) * (1 / 3))
    root += (size / (root * root) - root) * (1 / 3)
    return select((size > 0) & (size < np.inf), apply("copysign", root, x), x)


@_on_vectors
def sinh(x: View) -> View:
    grown = expm1(abs(x))
    usual = (grown + grown / (grown + 1)) * 0.5
    return apply("copysign", select(abs(x) > 20, _half_exp(abs(x)), usual), x)


@_on_vectors
def cosh(x: View) -> View:
    grown = exp(abs(x))
    return select(abs(x) > 20, _half_exp(abs(x)), (grown + 1 / grown) * 0.5)


@_on_vectors
def erf(x: View) -> View:
    return select(abs(x) < 0.5, _small_erf(x), apply("copysign", 1 - _large_erfc(abs(x)), x))


@_on_vectors
def erfc(x: View) -> View:
    tail = _large_erfc(abs(x))
    return select(abs(x) < 0.5, 1 - _small_erf(x), select(x < 0, 2 - tail, tail))


def erf_inv(x: View) -> View:
    size = abs(x)
    w = -log((1 - size) * (1 + size))  # 1 − x² would lose digits near ±1.
    centre = polynomial(_ERF_INV_CENTRE, w - 2.5)
    y = select(w < 5, centre, polynomial(_ERF_INV_TAIL, apply("sqrt", w) - 3)) * size
    if x.dtype == np.float64:
        y = select(w > 16, polynomial(_ERF_INV_FAR, apply("sqrt", w) - 5) * size, y)
        miss = select(size < 0.5, erf(y) - size, (1 - size) - erfc(y))
        step = miss * exp(y * y) * (math.sqrt(math.pi) / 2)
        y -= step / (1 + y * step)  # One step of Halley's method triples the digits.
    return apply("copysign", select(size.equals(1), np.inf, y), x)


def _sine_and_cosine(x: View) -> tuple[View, View]:
    """Both in float64, for |x| up to `_LARGE_ANGLE`. Write x = n·π/2 + r with |r| ≤ π/4."""
    terms, rest = 5 if x.dtype == np.float32 else 8, x.astype(np.float64)
    whole, quadrant = rounded(rest * (2 / math.pi))
    for part in _HALF_PI:
        rest -= whole * float.fromhex(part)
    square = rest * rest
    odd, even = (
        polynomial([(-1) ** k / math.factorial(2 * k + i) for k in range(terms, 0, -1)], square)
        for i in (1, 0)
    )
    sine, cosine = rest * square * odd + rest, square * even + 1

    def turned(quarters: View) -> View:
        value = select((quarters & 1).equals(0), sine, cosine)
        return select((quarters & 2).equals(0), value, -value)

    return turned(quadrant), turned(quadrant + 1)


def _unless_large(name: str, x: View, usual: View) -> View:
    """`usual`, with the library's result where x is large. If no x is, that loop does not run."""
    is_large = abs(x) > _LARGE_ANGLE
    is_needed = reduced("or", is_large, range(len(x.shape) + 1))
    loop = OpenLoop(x.node.region, [is_needed, usual], [False, bool(x.lane_stride)])
    mended = select(is_large, apply(name, pinned(x, loop.body)), loop.carries[1])
    return loop.close([is_needed.like(False), mended])[0][1]


def _angle(height: View, width: View) -> View:
    """atan(height/width), for sides that are not negative. It is within π/8 of 0, π/4 or π/2."""
    slope = math.tan(math.pi / 8)
    is_low, is_high = height < width * slope, width < height * slope
    rise = select(is_low, height, select(is_high, -width, height - width))
    run = select(is_low, width, select(is_high, height, height + width))
    nearest = select(is_low, 0, select(is_high, height.like(math.pi / 2), math.pi / 4))
    z, terms = rise / run, 8 if height.dtype == np.float32 else 19
    series = polynomial([(-1) ** k / (2 * k + 1) for k in range(terms, 0, -1)], z * z)
    return nearest + (z * (z * z) * series + z)


def _half_exp(x: View) -> View:
    """e^x/2, which may be finite where e^x is not."""
    root = exp(x * 0.5)
    return root * 0.5 * root


def _small_erf(x: View) -> View:
    """erf by its Taylor series, for |x| up to ½."""
    terms, slope = 6 if x.dtype == np.float32 else 12, 2 / math.sqrt(math.pi)
    series = [slope * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(terms)]
    return x * polynomial(series[::-1], x * x)


def _large_erfc(x: View) -> View:
    """erfc for x from ½. The first half of x's digits have an exact square."""
    centre, fit = (2, _ERFC_32) if x.dtype == np.float32 else (4, _ERFC_64)
    x, dropped = select(x > 28, 28, x), np.finfo(x.dtype).nmant // 2 + 1
    high = (x.bits_as(f"i{x.dtype.itemsize}") & -(1 << dropped)).bits_as(x.dtype)
    scaled = polynomial(fit, (x - centre) / (x + centre)) / (x + 0.5)
    return exp(-(high * high)) * (scaled * small_expm1((high - x) * (high + x)) + scaled)
