"""The approximate cost of each elementwise operation, in instructions."""

# The cost of a call to the C library, and of any operation that is not listed below.
CALL = 30

_COSTS = {
    "copy": 0,
    "barrier": 0,
    "bitcast": 0,
    "div": 6,
    "sqrt": 6,
    "max": 2,
    "min": 2,
    "exp2_approximate": 2,
}
_COSTS |= dict.fromkeys(["add", "sub", "mul", "fma", "neg", "fabs", "copysign", "convert"], 1)
_COSTS |= dict.fromkeys(["and", "or", "xor", "shl", "shr", "eq", "ne", "lt", "le", "select"], 1)
_COSTS |= dict.fromkeys(["floor", "ceil", "roundeven", "iota", "take"], 1)


def cost_of(op: str) -> int:
    return _COSTS.get(op, CALL)
