"""Emits each elementwise operation of the graph as LLVM instructions, with no fast-math flags."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cocojax.compiler.emit.writer import Register, Writer, element_of, literal
from cocojax.compiler.graph.views import identity_of

# Each operation's instruction for floats, for signed integers, and for unsigned ones or booleans.
_BINARY = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "shr": (None, "ashr", "lshr"),
    **{op: (None, op, op) for op in ("and", "or", "xor", "shl")},
}
_COMPARISONS = {
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
}
_EXTREMES = {"max": ("maximum", "smax", "umax"), "min": ("minimum", "smin", "umin")}
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "round", "roundeven", "copysign")


def computed(
    out: Writer,
    op: str,
    operands: Sequence[Register],
    source: np.dtype,
    target: np.dtype,
    detail: Any = None,
) -> Register:
    """Emit `op`. `source` is the dtype of the last operand, and `target` that of the result."""
    kind = "fiu".index(source.kind.replace("b", "u"))
    if source.kind == "f" and op in out.special:
        return out.special[op](out, *operands)
    if op in _BINARY:
        return out.binary(str(_BINARY[op][kind]), *operands)
    if op in _COMPARISONS:
        return out.compare(_COMPARISONS[op][kind], *operands)
    if op in _EXTREMES:
        return intrinsic(_EXTREMES[op][kind], out, *operands)
    if op in _INTRINSICS:
        return intrinsic(op, out, *operands)
    match op:
        case "copy" | "store":
            return operands[0]
        case "select":
            return out.select(*operands)
        case "neg":
            return _negated(out, operands[0])
        case "fma":
            signed = (
                _negated(out, x) if minus else x
                for x, minus in zip(operands[1:], detail, strict=True)
            )
            return intrinsic("fmuladd", out, operands[0], *signed)
        case "bitcast":
            return out.cast("bitcast", operands[0], element_of(target))
        case "convert":
            return _converted(out, operands[0], source, target)
    return from_library(op, out, *operands)


def combined(out: Writer, op: str, total: Register, term: Register, dtype: np.dtype) -> Register:
    """Emit one step of a reduction. A min or max keeps NaN, but may pick either signed zero."""
    if op not in _EXTREMES or dtype.kind != "f":
        return computed(out, op, (total, term), dtype, dtype)
    if special := out.special.get(f"reduce_{op}"):
        return special(out, total, term)
    beats = out.compare("fcmp ogt" if op == "max" else "fcmp olt", term, total)
    integer = f"i{8 * dtype.itemsize}"
    best = out.cast("bitcast", out.select(beats, term, total), integer)
    not_a_number = out.cast("sext", out.compare("fcmp uno", term, term), integer)
    return out.cast("bitcast", out.binary("or", best, not_a_number), total.element)


def across_lanes(out: Writer, op: str, vector: Register, dtype: np.dtype) -> Register:
    """Reduce a vector to a scalar, by repeatedly combining its two halves."""
    while (half := vector.width // 2) > 0:
        halves = (out.shuffle(vector, range(start, start + half)) for start in (0, half))
        vector = combined(out, op, next(halves), next(halves), dtype)
    return vector


def widened(out: Writer, op: str, value: Register, width: int, dtype: np.dtype) -> Register:
    """Pad a value to `width` lanes with the identity of `op`, which a reduction ignores."""
    if value.width == width:
        return value
    if value.width == 1:
        blank = literal(identity_of(op, dtype), width)
        return out.let(f"insertelement {blank}, {value}, i32 0", value.element, width)
    lanes = [min(lane, value.width) for lane in range(width)]
    return out.shuffle(value, lanes, literal(identity_of(op, dtype), value.width))


def suffix(element: str, width: int) -> str:
    """A type as it is spelled in an intrinsic's name, such as "v8f32"."""
    short = {"float": "f32", "double": "f64", "ptr": "p0"}.get(element, element)
    return short if width == 1 else f"v{width}{short}"


def intrinsic(name: str, out: Writer, *operands: Register) -> Register:
    _, element, width = operands[0]
    return out.call(f"llvm.{name}.{suffix(element, width)}", element, width, *operands)


def _negated(out: Writer, value: Register) -> Register:
    return out.let(f"fneg {value}", value.element, value.width)


def _converted(out: Writer, value: Register, source: np.dtype, target: np.dtype) -> Register:
    element, widens = element_of(target), source.itemsize < target.itemsize or source.kind == "b"
    if source.kind == target.kind == "f":
        return out.cast("fpext" if widens else "fptrunc", value, element)
    if target.kind == "f":
        return out.cast("sitofp" if source.kind == "i" else "uitofp", value, element)
    if source.kind == "f":  # As in XLA, the conversion saturates and NaN becomes 0.
        name = "llvm.fptosi.sat" if target.kind == "i" else "llvm.fptoui.sat"
        types = f"{suffix(element, value.width)}.{suffix(value.element, value.width)}"
        return out.call(f"{name}.{types}", element, value.width, value)
    return out.cast(
        ("sext" if source.kind == "i" else "zext") if widens else "trunc", value, element
    )


def from_library(name: str, out: Writer, *operands: Register) -> Register:
    """Call a function of the C library. `name` is that of its version for doubles."""
    function = out.library_prefix + name + "f" * (operands[0].element == "float")
    return lane_by_lane(function, out, *operands)


def lane_by_lane(function: str, out: Writer, *operands: Register) -> Register:
    """Call a scalar function on each lane of the operands."""
    _, element, width = operands[0]
    if width == 1:
        return out.call(function, element, 1, *operands)
    results = out.variable(Register("zeroinitializer", element, width))
    with out.for_range(Register("0", "i32"), Register(str(width), "i32")) as lane:
        numbers = [out.let(f"extractelement {each}, {lane}", element) for each in operands]
        found = out.call(function, element, 1, *numbers)
        new = out.let(f"insertelement {out.read(results)}, {found}, {lane}", element, width)
        out.do(f"store {new}, {results[0]}")
    return out.read(results)
