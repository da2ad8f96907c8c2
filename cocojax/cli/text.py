"""Numbers and tables for a terminal."""

import math
from collections.abc import Sequence
from typing import Any


def plain(value: Any) -> Any:
    """A number, or nested lists of them, with None where JSON has no such number."""
    if isinstance(value, list):
        return list(map(plain, value))
    return value if math.isfinite(value) else None


def number(value: float | None, spec: str) -> str:
    """`value` in that format, or a dash where there is none."""
    return "-" if value is None or math.isnan(value) else format(value, spec)


def columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in (header, *rows)
    )
