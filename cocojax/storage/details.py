"""What can change a result, though a plain description of the players leaves it out."""

import contextlib
import dataclasses
import dis
import enum
import functools
import inspect
import numbers
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np

from cocojax.pytree import attributes

# The key for these in a description. One that an early release stored has none.
DETAILS = "(details)"

_RANDOM_SETTINGS = {
    "jax_default_prng_impl": "threefry2x32",
    "jax_threefry_partitionable": True,
    "jax_random_seed_offset": 0,
    "jax_high_dynamic_range_gumbel": False,
}
_LIBRARIES = ("builtins", "cocojax", "functools", "jax", "jaxlib", "numpy")


def random_settings() -> dict[str, Any]:
    """JAX's settings that change its random numbers, where they are not at their defaults."""
    values = {name: getattr(jax.config, name, usual) for name, usual in _RANDOM_SETTINGS.items()}
    return {name: value for name, value in values.items() if value != _RANDOM_SETTINGS[name]}


def is_library(owner: Any) -> bool:
    """Whether a class or a function is known by its name alone."""
    return (getattr(owner, "__module__", None) or "builtins").partition(".")[0] in _LIBRARIES


def details_of(value: Any, shown: Mapping[str, Any]) -> dict[str, Any]:
    """What an object or a function holds or reads, beyond the parts that are `shown`."""
    if inspect.isfunction(value):
        return {} if is_library(value) else _read_by(value, shown)
    if inspect.isclass(value):
        return _class_details(value)
    if isinstance(value, enum.Enum):
        return {"member": value.name, "value": value.value}
    if isinstance(value, set | frozenset):
        return {"members": sorted(value, key=repr)}
    if inspect.isroutine(value) or hasattr(value, "__wrapped__"):
        return {}
    found = _class_details(type(value))
    if jax.tree_util.all_leaves([value]):
        found |= _opaque_details(value)
    elif not is_library(type(value)):
        found |= _node_details(value, shown)
    return {name: item for name, item in found.items() if name not in shown}


def _opaque_details(value: Any) -> dict[str, Any]:
    """Of what is no pytree, and so sits in a static field or a closure."""
    if isinstance(value, functools.partial) or dataclasses.is_dataclass(value):
        return _derived_fields(value)
    if not is_library(type(value)) and (held := attributes(value)):
        return held
    return {} if " at 0x" in repr(value) else {"text": repr(value)}


def _node_details(node: Any, shown: Mapping[str, Any]) -> dict[str, Any]:
    structure: Any
    children, structure = jax.tree.flatten(node, is_leaf=lambda part: part is not node)
    _, static = structure.node_data() or (None, None)
    known = [None, *shown.values()]
    hidden = [
        item
        for item in (static if isinstance(static, tuple | list) else [static])
        if not any(item is part for part in known)
    ]
    # Flat leaves would not tell one nested class, or its static fields, from another.
    nested = "leaves" in shown and not jax.tree_util.all_leaves(children)
    found = {"static": hidden, "children": nested and children}
    return {name: item for name, item in found.items() if item} | _derived_fields(node)


def _derived_fields(value: Any) -> dict[str, Any]:
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {field.name: getattr(value, field.name, None) for field in fields if not field.init}


def _class_details(kind: type) -> dict[str, Any]:
    """Its constants, its wrapped methods, and what its plain methods read."""
    found: dict[str, Any] = {}
    fields = getattr(kind, "__dataclass_fields__", {})
    for base in reversed(kind.__mro__):
        if is_library(base) or base.__module__.partition(".")[0] in ("equinox", "chex", "typing"):
            continue
        for name, member in vars(base).items():
            is_default = name in fields and fields[name] in dataclasses.fields(kind)
            if is_default or (name.startswith(("__", "_field")) and name != "__call__"):
                continue
            if inspect.isfunction(method := getattr(member, "fget", member)):
                found |= {f"{name} › {n}": item for n, item in _read_by(method, {}).items()}
            elif _is_data(member) or hasattr(member, "__wrapped__"):
                found[name] = member
    return found


def _read_by(function: FunctionType, shown: Mapping[str, Any]) -> dict[str, Any]:
    """The numbers and the user's functions that it takes from around it, and its defaults."""
    scope = {n: function.__globals__.get(n) for n in sorted(set(_names(function.__code__)))}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is empty.
            scope[name] = cell.cell_contents
    scope |= {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
    return {name: item for name, item in scope.items() if name not in shown and _is_data(item)}


def _names(code: CodeType) -> Iterator[str]:
    """The globals that it loads."""

    yield from (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_data(value: Any) -> bool:
    """Not a list or a dict, which may be a log that grows from run to run."""
    if isinstance(value, tuple):
        return bool(value) and all(map(_is_data, value))
    if inspect.isfunction(value):
        return not is_library(value)
    return isinstance(value, numbers.Number | str | enum.Enum | np.ndarray | np.generic | jax.Array)
