"""What can change a result, though a plain description of the players leaves it out."""

import contextlib
import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import numbers
import sys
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
_PYTREE_LIBRARIES = ("chex", "equinox", "flax")
_BOOKKEEPING = ("__", "_field", "_make", "tree_flatten", "tree_unflatten")


def random_settings() -> dict[str, object]:
    """JAX's settings that change its random numbers, where they are not at their defaults."""
    values = {name: getattr(jax.config, name, usual) for name, usual in _RANDOM_SETTINGS.items()}
    return {name: value for name, value in values.items() if value != _RANDOM_SETTINGS[name]}


def is_library(owner: object) -> bool:
    """Whether a class or a function is known by its name alone."""
    return _package(owner) in _LIBRARIES


def details_of(value: object, shown: Mapping[str, object]) -> dict[str, object]:
    """What an object or a function holds or reads, beyond the parts that are `shown`."""
    if inspect.isfunction(value):
        return {} if is_library(value) else _read_by(value, shown)
    if inspect.isclass(value):
        return _class_details(value)
    if isinstance(value, enum.Enum):
        return {"member": value.name, "value": value.value}
    if isinstance(value, set | frozenset):
        return {"members": sorted(value, key=repr)}
    if inspect.ismodule(value):
        return {"module": value.__name__}
    if inspect.isroutine(value) or hasattr(value, "__wrapped__"):
        return {}
    if hasattr(value, "__array__"):  # A DataFrame, say.
        array = np.asarray(value)
        return {"values": array.tolist() if array.dtype == object else array}
    found = _class_details(type(value))
    if jax.tree_util.all_leaves([value]):
        found |= _opaque_details(value)
    elif not is_library(type(value)):
        found |= _node_details(value, shown)
    return {name: item for name, item in found.items() if name not in shown}


def _opaque_details(value: object) -> dict[str, object]:
    """Of what is no pytree, and so sits in a static field or a closure."""
    if isinstance(value, functools.partial) or dataclasses.is_dataclass(value):
        return _derived_fields(value)
    if _is_users(type(value)) and (held := attributes(value)):
        return {name: item for name, item in held.items() if _is_setting(item, type(value))}
    return {} if " at 0x" in repr(value) else {"text": repr(value)}


def _node_details(node: object, shown: Mapping[str, object]) -> dict[str, object]:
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
    found = {"static fields": hidden, "children": nested and children}
    return {name: item for name, item in found.items() if item} | _derived_fields(node)


def _derived_fields(value: object) -> dict[str, object]:
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {field.name: getattr(value, field.name, None) for field in fields if not field.init}


def _class_details(kind: type) -> dict[str, object]:
    """Its constants, its wrapped methods, and what its plain methods read."""
    found: dict[str, Any] = {}
    fields = getattr(kind, "__dataclass_fields__", {})
    for base in reversed(kind.__mro__):
        if not _is_users(base):
            continue
        for name, member in vars(base).items():
            is_default = name in fields and fields[name] in dataclasses.fields(kind)
            if is_default or (name.startswith(_BOOKKEEPING) and name != "__call__"):
                continue
            if inspect.isfunction(method := getattr(member, "fget", member)):
                own = _package(method) == _package(base)
                read = _read_by(method, {}) if own else {}
                found |= {f"{name} › {n}": item for n, item in read.items()}
            elif _is_data(member, base) or hasattr(member, "__wrapped__"):
                found[name] = member
    return found


def _read_by(function: FunctionType, shown: Mapping[str, object]) -> dict[str, object]:
    """The numbers and the user's functions that it takes from around it, and its defaults."""
    scope = {n: function.__globals__.get(n) for n in sorted(set(_names(function.__code__)))}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The cell is empty.
            scope[name] = cell.cell_contents
    if not _is_known_by_its_source(function):  # This differs between versions of Python.
        instructions = repr([*_bytecode(function.__code__)])
        scope["bytecode"] = hashlib.sha256(instructions.encode()).hexdigest()
    scope |= {"defaults": function.__defaults__, **(function.__kwdefaults__ or {})}
    return {
        name: item for name, item in scope.items() if name not in shown and _is_data(item, function)
    }


def _bytecode(code: CodeType) -> Iterator[str]:
    for op in dis.get_instructions(code):
        nested = isinstance(op.argval, CodeType)
        yield from _bytecode(op.argval) if nested else [f"{op.opname} {op.argrepr}"]


def _is_known_by_its_source(function: FunctionType) -> bool:
    """Not one typed at a prompt, nor a lambda that shares its line."""
    try:
        source = inspect.getsource(function)
    except OSError:
        return False
    return function.__name__ != "<lambda>" or source.count("lambda") == 1


def _names(code: CodeType) -> Iterator[str]:
    """The globals that it loads."""

    yield from (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_data(value: object, reader: object) -> bool:
    """Not a list or a dict, which may be a log that grows, nor another package's code."""
    if isinstance(value, tuple):
        return bool(value) and all(_is_data(item, reader) for item in value)
    if inspect.isfunction(inspect.unwrap(value) if callable(value) else value):
        return _package(value) == _package(reader)
    return isinstance(value, numbers.Number | str | enum.Enum | np.ndarray | np.generic | jax.Array)


def _is_setting(value: object, owner: type) -> bool:
    """Not another package's object, which may lead anywhere."""
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return all(_is_setting(item, owner) for item in items)
    is_known = is_library(type(value)) or _package(type(value)) == _package(owner)
    return is_known or callable(value) or _is_data(value, owner)


def _is_users(kind: type) -> bool:
    return _package(kind) not in (*_LIBRARIES, *_PYTREE_LIBRARIES, *sys.stdlib_module_names)


def _package(owner: object) -> str:
    return (getattr(owner, "__module__", None) or "builtins").partition(".")[0]
