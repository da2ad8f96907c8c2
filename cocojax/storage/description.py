"""Describing an experiment as JSON. Results record the description, and folders compare it."""

import ast
import dataclasses
import functools
import hashlib
import inspect
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

from cocojax.identity.structure import is_key

# A larger array is described by its shape and dtype, and optionally a digest.
_MOST_LISTED = 1024
# If an outline's players have more than so many values in such arrays, it lists only short ones.
_MOST_OUTLINED, _SHORT = 2**14, 16
_LIBRARIES = ("builtins", "cocojax", "functools", "jax", "jaxlib", "numpy")

# A value converted to JSON's types, so that it can be stored and compared.
Description: TypeAlias = object
# The description of a whole experiment, or of a Learner's policy, problem and precision.
Setting: TypeAlias = dict[str, Any]


def is_library(owner: object) -> bool:
    """Whether a class or function is from one of `_LIBRARIES`, so that its name identifies it."""
    return (getattr(owner, "__module__", None) or "builtins").partition(".")[0] in _LIBRARIES


def outline(arguments: Setting) -> Setting:
    """Describe a sweep for its readers. This has no digests, so no folder can go by it."""
    players = {role: arguments[role] for role in ("policies", "adversaries")}
    leaves = jax.tree.leaves([list(named.values()) for named in players.values()])
    sizes = (leaf.size for leaf in leaves if isinstance(leaf, np.ndarray | jax.Array))
    has_many = sum(size for size in sizes if size <= _MOST_LISTED) > _MOST_OUTLINED
    return {
        name: described(value, False, _SHORT if has_many and name in players else _MOST_LISTED)
        for name, value in arguments.items()
    }


def described(
    value: Any, digests: bool, most_listed: int = _MOST_LISTED, within: tuple[int, ...] = ()
) -> Any:
    """Convert `value` to JSON's types.

    With `digests`, arrays of over `most_listed` entries and users' source code are included as
    SHA-256 digests. Without, their contents are left out. A built-in class's fields are omitted at
    their defaults, so that a later release can add fields. `within` has the ids of the enclosing
    objects, to detect cycles.
    """
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return int(value) if value.is_integer() else value if np.isfinite(value) else str(value)
    if id(value) in within:
        return "itself"
    within = (*within, id(value))
    inner = functools.partial(described, digests=digests, most_listed=most_listed, within=within)
    if is_key(value):
        return inner(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.size <= most_listed:
            array = np.asarray(value)
            return _listed(array) if array.dtype in (np.float32, float) else inner(array.tolist())
        kind = {"shape": list(value.shape), "dtype": str(value.dtype)}
        return kind | ({"sha256": _digest(np.ascontiguousarray(value).data)} if digests else {})
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range) and not hasattr(value, "_fields"):
        numbers = len(value) > _MOST_LISTED and all(type(item) in (int, float) for item in value)
        return inner(np.array(value)) if numbers else list(map(inner, value))
    owner = value if inspect.isroutine(value) or inspect.isclass(value) else type(value)
    code = {"code": _code_digest(owner)} if digests and not is_library(owner) else {}
    return {"class": getattr(owner, "__name__", "")} | code | inner(dict(_parts(value)))


def _listed(floats: np.ndarray) -> Description:
    """`described(floats.tolist())`, without a call for each entry that stays as it is."""
    entries = floats.astype(object)
    changing = np.isnan(floats) | (floats == np.trunc(floats))
    entries[changing] = np.array([described(x, False) for x in floats[changing].tolist()], object)
    return entries.tolist()


def _parts(value: Any) -> Iterator[tuple[str, object]]:
    """The named parts that describe an object: its fields, a closure's variables, or its leaves."""
    if isinstance(value, functools.partial):
        yield from {"function": value.func, "args": value.args, **value.keywords}.items()
    elif hasattr(value, "__wrapped__"):
        yield "function", value.__wrapped__
    elif inspect.ismethod(value):
        yield from {"function": value.__func__, "self": value.__self__}.items()
    elif inspect.isfunction(value) and not is_library(value):
        yield from inspect.getclosurevars(value).nonlocals.items()
        yield "defaults", value.__defaults__
    elif inspect.isclass(value) or inspect.isroutine(value):
        return
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            held = getattr(value, field.name)
            is_default = type(held) is type(field.default) and held == field.default
            # `split` only chooses a cover's devices, which does not change the experiment.
            left_out = (is_default or field.name == "split") and is_library(type(value))
            if field.init and not left_out:
                yield field.name, held
    elif hasattr(value, "_asdict"):
        yield from value._asdict().items()
    elif not jax.tree_util.all_leaves([value]):
        yield "leaves", jax.tree.leaves(value)


def _code_digest(owner: Any) -> str:
    """A digest of the source of a function, or of a class's methods, ignoring comments.

    A function whose source is unavailable contributes only its name.
    """
    functions = [owner]
    if inspect.isclass(owner):
        bases = [base for base in owner.__mro__ if not is_library(base)]
        members = [(n, member) for base in bases for n, member in sorted(vars(base).items())]
        own = (getattr(m, "fget", m) for n, m in members if n == "__call__" or n[:2] != "__")
        functions = list(filter(inspect.isfunction, own))
    return _digest("\n".join(map(_source, functions)).encode())


def _source(function: Any) -> str:
    try:
        return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function))))
    except SyntaxError:  # A lambda in the middle of an expression.
        return inspect.getsource(function).strip()
    except (OSError, TypeError):
        return function.__name__


def _digest(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()
