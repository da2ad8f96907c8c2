"""Finding and replacing a player's fields by name, however deeply they are nested."""

import dataclasses
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

Path = tuple[str, ...]


def numeric_fields(player: Any, prefix: Path = ()) -> Iterator[Path]:
    """The paths of the fields that hold one number, or None in place of one."""
    for name in _field_names(player):
        value = getattr(player, name)
        if _field_names(value):
            yield from numeric_fields(value, (*prefix, name))
        elif value is None or isinstance(value, numbers.Real) or getattr(value, "shape", 0) == ():
            yield (*prefix, name)


def replace_field(player: Any, path: Path, value: Any) -> Any:
    """A copy of `player`, built through its constructor so that `value` is validated."""
    name, rest = path[0], path[1:]
    old = getattr(player, name)
    if rest:
        value = replace_field(old, rest, value)
    elif old is not None and np.asarray(old).dtype.kind == "f":
        value = float(value)
    if dataclasses.is_dataclass(player) and not isinstance(player, type):
        return dataclasses.replace(player, **{name: value})
    return player._replace(**{name: value})


def _field_names(node: Any) -> Path:
    if dataclasses.is_dataclass(node):
        return tuple(field.name for field in dataclasses.fields(node) if field.init)
    return getattr(node, "_fields", ())
