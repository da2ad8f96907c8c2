"""Each elementwise operation of the graph as C++, which means the same on a CPU and a GPU.

Nothing here is undefined in C++: integers wrap as unsigned ones, and conversions are held in range.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

# The kernel's text is the body of one function, so these are lambdas.
PRELUDE = """\
using i8 = signed char; using i16 = short; using i32 = int; using i64 = long long;
using u8 = unsigned char; using u16 = unsigned short; using u32 = unsigned;
using u64 = unsigned long long; using f32 = float; using f64 = double; using b8 = bool;
auto f32_of = [](u32 bits) { f32 x; memcpy(&x, &bits, 4); return x; };
auto f64_of = [](u64 bits) { f64 x; memcpy(&x, &bits, 8); return x; };
auto u32_of = [](f32 x) { u32 bits; memcpy(&bits, &x, 4); return bits; };
auto u64_of = [](f64 x) { u64 bits; memcpy(&bits, &x, 8); return bits; };"""

_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^", "shl": "<<"}
_AS_THEY_ARE = {"div": "/", "rem": "%", "shr": ">>", "eq": "==", "ne": "!=", "lt": "<", "le": "<="}
_IN_LIBRARY = {"rem": "fmod", "roundeven": "rint"}


def type_of(dtype: np.dtype) -> str:
    return f"{dtype.kind}{8 * dtype.itemsize}"


def literal(value: np.ndarray) -> str:
    dtype = value.dtype
    if dtype.kind == "f" and np.isfinite(value):
        return f"{type_of(dtype)}({float(value).hex()})"
    return from_bits(f"{value.view(f'u{dtype.itemsize}').item():#x}ull", dtype)


def bits_of(value: str, dtype: np.dtype) -> str:
    """As an unsigned integer of its size."""
    return f"u{8 * dtype.itemsize}{'_of' * (dtype.kind == 'f')}({value})"


def from_bits(bits: str, dtype: np.dtype) -> str:
    return f"{type_of(dtype)}{'_of' * (dtype.kind == 'f')}({bits})"


def computed(
    op: str, operands: Sequence[str], source: np.dtype, target: np.dtype, detail: Any = None
) -> str:
    """`source` is the dtype of the last operand, and `target` that of the result."""
    x, y, is_real = operands[0], operands[-1], source.kind == "f"
    if op in _ARITHMETIC and is_real:
        return f"{x} {_ARITHMETIC[op]} {y}"
    if op in _ARITHMETIC:
        wide = "u64" if source.itemsize == 8 else "u32"
        return f"{type_of(target)}({wide}({x}) {_ARITHMETIC[op]} {wide}({y}))"
    if op in _AS_THEY_ARE and not (op == "rem" and is_real):
        return f"{x} {_AS_THEY_ARE[op]} {y}"
    match op:
        case "copy" | "store":
            return x
        case "select":
            return f"{x} ? {operands[1]} : {y}"
        case "neg":
            return f"-{x}"
        case "max" | "min":
            return _extreme(op, x, y, source)
        case "copysign":
            sign = f"{1 << 8 * source.itemsize - 1:#x}u"
            bits = f"({bits_of(x, source)} & ~{sign}) | ({bits_of(y, source)} & {sign})"
            return from_bits(bits, source)
        case "fma":
            signed = ("-" * minus + each for each, minus in zip(operands[1:], detail, strict=True))
            operands = [x, *signed]
        case "bitcast":
            return from_bits(bits_of(x, source), target)
        case "convert":
            return _converted(x, source, target)
    # Warp has functions of the same names, and those may treat NaN otherwise.
    return f"::{_IN_LIBRARY.get(op, op)}{'f' * (source.itemsize == 4)}({', '.join(operands)})"


def combined(op: str, total: str, term: str, dtype: np.dtype) -> str:
    """One step of a reduction. A minimum or maximum keeps NaN, but either of two zeros."""
    if op in ("max", "min") and dtype.kind == "f":
        return f"({term} {'><'[op == 'min']} {total} || {term} != {term}) ? {term} : {total}"
    return computed(op, (total, term), dtype, dtype)


def _extreme(op: str, x: str, y: str, dtype: np.dtype) -> str:
    """As in XLA, NaN wins, and −0 is below 0."""
    if dtype.kind != "f":
        return f"{x} {'><'[op == 'min']} {y} ? {x} : {y}"
    tied = from_bits(f"{bits_of(x, dtype)} {'&|'[op == 'min']} {bits_of(y, dtype)}", dtype)
    return f"{x} == {y} ? {tied} : {combined(op, x, y, dtype)}"


def _converted(x: str, source: np.dtype, target: np.dtype) -> str:
    plain = f"{type_of(target)}({x})"
    if source.kind != "f" or target.kind == "f":
        return plain
    # As in XLA, it saturates and NaN becomes 0. Both ends are powers of two, and so are exact.
    limits = np.iinfo(target)
    low, beyond = (literal(np.array(end, source)) for end in (limits.min, float(limits.max + 1)))
    least, most = (literal(np.array(end, target)) for end in (limits.min, limits.max))
    held = f"{x} <= {low} ? {least} : {x} >= {beyond} ? {most} : {plain}"
    return f"{x} != {x} ? {type_of(target)}(0) : {held}"
