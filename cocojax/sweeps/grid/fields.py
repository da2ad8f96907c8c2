"""Finding and replacing a player's fields by name, however deeply they are nested."""

import copy
import dataclasses
import functools
import inspect
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from cocojax.core.errors import InputError
from cocojax.core.pytree import attributes
from cocojax.identity.structure import is_built_in, same_values

Path = tuple[str, ...]


def numeric_fields(player: object, arrays: bool = False, prefix: Path = ()) -> Iterator[Path]:
    """Yield the path of each field that holds a scalar or None, or with `arrays` any array."""
    for name in _field_names(player):
        value = getattr(player, name)
        is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
        if _field_names(value):
            yield from numeric_fields(value, arrays, (*prefix, name))
        elif isinstance(value, numbers.Real | None) or (is_array and (arrays or not value.ndim)):
            yield (*prefix, name)


def field_at(player: object, path: Path) -> Any:
    return functools.reduce(getattr, path, player)


def replace_field(player: Any, path: Path, value: Any) -> Any:
    """A copy of `player` with one field replaced.

    The copy is built through the constructor, which may validate the value and derive other fields
    from it.
    """
    name, rest = path[0], path[1:]
    old = getattr(player, name)
    if rest:
        value = replace_field(old, rest, value)
    elif isinstance(value, int | float) and old is not None and np.asarray(old).dtype.kind == "f":
        value = float(value)
    if is_built_in(type(player)):
        return dataclasses.replace(player, **{name: value})
    names = _constructors_parameters(player)
    if name not in names:
        object.__setattr__(player := copy.copy(player), name, value)
        return player
    arguments = {n: getattr(player, n) for n in names if hasattr(player, n)}
    if not _rebuilds(player, arguments):
        raise InputError(
            f"A sweep cannot set {name!r}: passing a {type(player).__name__}'s attributes to its "
            "constructor does not give it back. Build a player for each value, and pass a dict."
        )
    return type(player)(**arguments | {name: value})


def _constructors_parameters(player: object) -> Path:
    """The names of the constructor's parameters.

    A metaclass, such as flax's, may hide them behind its own `**kwargs`.
    """
    for constructor in (type(player), player.__init__):  # type: ignore[misc]
        parameters = inspect.signature(constructor).parameters
        if all(each.kind is not each.VAR_KEYWORD for each in parameters.values()):
            return tuple(parameters)
    return _field_names(player)


def _rebuilds(player: object, arguments: dict[str, object]) -> bool:
    """Whether passing `arguments` to the player's class gives an equal player."""
    try:
        return same_values(type(player)(**arguments), player)
    except TypeError:
        return False


def _field_names(node: Any) -> Path:
    if dataclasses.is_dataclass(node):
        return tuple(field.name for field in dataclasses.fields(node) if field.init)
    if hasattr(node, "_fields"):
        return node._fields
    return () if jax.tree_util.all_leaves([node]) else tuple(attributes(node))
