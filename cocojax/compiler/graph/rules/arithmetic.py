"""Rules for elementwise primitives. Where an instruction is undefined or traps, they follow XLA."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.rules import special, vectorised
from cocojax.compiler.graph.views import BOOL, View, apply, behind_barrier, select


def _for_dtypes(kinds: str, function: Callable[..., View]) -> Callable[..., View]:
    """A rule with no parameters, for operands of one dtype whose `dtype.kind` is in `kinds`."""

    def rule(*operands: View) -> View:
        if operands[0].dtype.kind not in kinds or len({each.dtype for each in operands}) > 1:
            raise Declined(f"on {' and '.join(sorted({str(each.dtype) for each in operands}))}")
        return function(*operands)

    return rule


def _quotient(x: View, y: View) -> View:
    if x.dtype.kind == "f":
        return x / y
    return select(y.equals(0), ~x.like(0), x / _safe_divisor(x, y))


def _remainder(x: View, y: View) -> View:
    if x.dtype.kind == "f":
        return apply("rem", x, y)
    return select(y.equals(0), x, apply("rem", x, _safe_divisor(x, y)))


def _safe_divisor(x: View, y: View) -> View:
    """y, or 1 where x / y would trap: for y = 0, and for the least integer divided by −1."""
    traps = y.equals(0)
    if x.dtype.kind == "i":
        traps |= x.equals(np.iinfo(x.dtype).min) & y.equals(-1)
    return select(traps, 1, y)


def _shift(op: str, kind: str, x: View, amount: View) -> View:
    """Shift x as a signed ("i") or unsigned ("u") integer. A negative amount counts as huge."""
    size = x.dtype.itemsize
    last = 8 * size - 1
    if amount.number is not None and 0 <= amount.number <= last:
        return apply(op, *(each.bits_as(f"{kind}{size}") for each in (x, amount))).bits_as(x.dtype)
    amount = amount.bits_as(f"u{size}")
    moved = apply(op, *(each.bits_as(f"{kind}{size}") for each in (x, amount.minimum(last))))
    return (moved if kind == "i" else select(amount > last, 0, moved)).bits_as(x.dtype)


def _maximum(x: View, y: View) -> View:
    """max(x, y). The usual case, max(x, 0), takes one instruction fewer."""
    if y.dtype.kind == "f" and y.number == 0 and not np.signbit(y.number):
        return select(x <= y, y, x)
    return x.maximum(y)


def _sign(x: View) -> View:
    positive = select(x > 0, 1, x)
    return positive if x.dtype.kind == "u" else select(x < 0, -1, positive)


def _integer_power(x: View, *, y: int) -> View:
    """x^y by repeated squaring. As in JAX, the lowest powers are multiplied first."""
    if x.dtype == BOOL or (y < 0 and x.dtype.kind != "f"):
        raise Declined(f"on {x.dtype}")
    if y < 0:
        return 1 / _integer_power(x, y=-y)
    product = None
    for bit in range(y.bit_length()):
        x = x * x if bit else x
        if y >> bit & 1:
            product = x if product is None else x * product
    return x.like(1).broadcast(x.shape) if product is None else product


def _power(x: View, y: View) -> View:
    return _for_dtypes("f", vectorised.pow)(x, y.astype(x.dtype))


def _polynomial(x: View, *coefficients: View, unroll: int = 0) -> View:
    """The constant term is first. JAX's own definition is a loop, which would take many passes."""
    return special.polynomial(coefficients[::-1], x)


def _round(x: View, *, rounding_method: lax.RoundingMethod) -> View:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return _for_dtypes("f", partial(apply, "roundeven" if to_even else "round"))(x)


def _select_n(which: View, *cases: View) -> View:
    """An index that is out of range chooses the nearest case."""
    if which.dtype == BOOL:
        return select(which, cases[1], cases[0]) if len(cases) > 1 else cases[0]
    chosen = cases[0]
    for index, case in enumerate(cases[1:], start=1):
        chosen = select(which >= index, case, chosen)
    return chosen


def _convert(x: View, *, new_dtype: np.dtype, weak_type: bool) -> View:
    return x.astype(new_dtype)


def _bitcast(x: View, *, new_dtype: np.dtype) -> View:
    if x.dtype.itemsize != new_dtype.itemsize or BOOL in (x.dtype, new_dtype):
        raise Declined(f"from {x.dtype} to {new_dtype}")
    return x.bits_as(new_dtype)


def total_order_key(x: View) -> View:
    """Integers in the total order of floats: −0 is below 0, and NaN is beyond infinity."""
    if x.dtype.kind != "f":
        return x
    bits = x.bits_as(f"i{x.dtype.itemsize}")
    return select(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _in_total_order(compare: Callable[[View, View], View], *operands: View) -> View:
    return compare(*map(total_order_key, operands))


def _next_after(x: View, y: View) -> View:
    """A float's neighbours have its bits ± 1, but for the two that are nearest to zero."""
    bits, towards = (each.bits_as(f"i{x.dtype.itemsize}") for each in (x, y))
    limits = np.iinfo(bits.dtype)
    size, goal = bits & limits.max, towards & limits.max
    shrinks = (size > goal) | ((bits ^ towards) < 0)
    moved = select(size.equals(0), towards & limits.min | 1, select(shrinks, bits - 1, bits + 1))
    found = select(bits.equals(towards) | (size | goal).equals(0), towards, moved).bits_as(x.dtype)
    return select(x.differs(x) | y.differs(y), np.nan, found)


def _reduce_precision(x: View, *, exponent_bits: int, mantissa_bits: int) -> View:
    """Round to the nearest, and ties to even. As in XLA, what would be denormal becomes zero."""
    limits, bits = np.finfo(x.dtype), x.bits_as(f"i{x.dtype.itemsize}")
    if (dropped := limits.nmant - mantissa_bits) > 0:
        bits = (bits + (bits >> dropped & 1) + (2 ** (dropped - 1) - 1)) & -(2**dropped)
    y = bits.bits_as(x.dtype)
    if exponent_bits < limits.nexp:
        top = 2 ** (exponent_bits - 1)
        size = select(abs(y) >= 2.0**top, np.inf, select(abs(y) < 2.0 ** (2 - top), 0, y))
        y = apply("copysign", size, y)
    return behind_barrier(select(x.differs(x), x, y))


def _population_count(x: View) -> View:
    """Add the counts of neighbouring fields of 1, 2, 4, … bits."""
    bits, width = x.bits_as(f"u{x.dtype.itemsize}"), 1
    while width < 8 * x.dtype.itemsize:
        mask = np.iinfo(bits.dtype).max // (2**width + 1)
        bits, width = (bits & mask) + (bits >> width & mask), 2 * width
    return bits.bits_as(x.dtype)


def _leading_zeros(x: View) -> View:
    bits = x.bits_as(f"u{x.dtype.itemsize}")
    for step in range((4 * x.dtype.itemsize).bit_length()):
        bits |= bits >> 2**step
    return _population_count(~bits).bits_as(x.dtype)


def _log_gamma(x: View) -> View:
    """By default this is left to XLA, so that a Poisson draw is the same under every kernel.

    That draw is accepted by a test that depends on the last bits of `lgamma` and `log`.
    """
    if x.root.on_gpu:
        raise Declined("on a GPU")
    x.root.slow.append("lgamma, or a Poisson draw")
    return apply("lgamma", x)


_COMPARISONS: dict[str, Any] = {"eq": View.equals, "ne": View.differs}
_COMPARISONS |= {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")}
_SPECIAL = ["exp", "exp2", "expm1", "log", "log2", "log1p", "logistic", "tanh"]
_SPECIAL += ["asinh", "acosh", "atanh"]
_VECTORISED = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh"]
_VECTORISED += ["atan2", "cbrt", "erf", "erfc", "erf_inv"]

RULES: dict[str, Callable[..., Any]] = {
    "add": _for_dtypes("fiu", operator.add),
    "add_any": _for_dtypes("fiu", operator.add),
    "sub": _for_dtypes("fiu", operator.sub),
    "mul": _for_dtypes("fiu", operator.mul),
    "div": _for_dtypes("fiu", _quotient),
    "rem": _for_dtypes("fiu", _remainder),
    "neg": _for_dtypes("fiu", operator.neg),
    "abs": _for_dtypes("fi", abs),
    "sign": _for_dtypes("fiu", _sign),
    "square": _for_dtypes("fiu", lambda x: x * x),
    "integer_pow": _integer_power,
    "pow": _power,
    "polynomial": _polynomial,
    "max": _for_dtypes("fiub", _maximum),
    "min": _for_dtypes("fiub", View.minimum),
    "clamp": _for_dtypes("fiu", lambda low, x, high: x.maximum(low).minimum(high)),
    "and": _for_dtypes("iub", operator.and_),
    "or": _for_dtypes("iub", operator.or_),
    "xor": _for_dtypes("iub", operator.xor),
    "not": _for_dtypes("iub", operator.invert),
    "shift_left": _for_dtypes("iu", partial(_shift, "shl", "u")),
    "shift_right_logical": _for_dtypes("iu", partial(_shift, "shr", "u")),
    "shift_right_arithmetic": _for_dtypes("iu", partial(_shift, "shr", "i")),
    "population_count": _for_dtypes("iu", _population_count),
    "clz": _for_dtypes("iu", _leading_zeros),
    "fmuladd": _for_dtypes("f", lambda x, y, z: x * y + z),
    "nextafter": _for_dtypes("f", _next_after),
    "lgamma": _for_dtypes("f", _log_gamma),
    "rsqrt": _for_dtypes("f", lambda x: 1 / apply("sqrt", x)),
    "is_finite": _for_dtypes("f", lambda x: abs(x) < np.inf),
    "round": _round,
    "reduce_precision": _reduce_precision,
    "select_n": _select_n,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    **{name: _for_dtypes("f", partial(apply, name)) for name in ("sqrt", "floor", "ceil")},
    **{name: _for_dtypes("f", getattr(special, name)) for name in _SPECIAL},
    **{name: _for_dtypes("f", getattr(vectorised, name)) for name in _VECTORISED},
    **{name: _for_dtypes("fiub", compare) for name, compare in _COMPARISONS.items()},
    **{
        f"{name}_to": _for_dtypes("fiub", partial(_in_total_order, _COMPARISONS[name]))
        for name in ("lt", "le", "eq")
    },
}
