"""All of a pytree but the values of its numbers: its classes, static fields and static leaves."""

import dataclasses
import enum
import inspect
from collections.abc import Hashable, Iterator
from typing import Any, cast

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

_PLAIN = frozenset({type(None), bool, int, str, bytes})
_CONTAINERS = frozenset({type(None), tuple, list, dict})


class Structure:
    """A stricter treedef. JAX's own treats two dataclasses with as many fields as equal.

    Attributes:
        static_leaves: The leaves that are not numbers, by their index among all the leaves.
        is_built_in: Whether it has no such leaf, and only the library's classes and functions.
    """

    def __init__(self, tree: object) -> None:
        leaves, self.treedef = jax.tree.flatten(tree)
        self.static_leaves: dict[int, object] = {}
        self.is_built_in = True
        self._key = self._node_key(self.treedef, enumerate(leaves), False, ())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Structure) and self._key == other._key)

    def _node_key(
        self,
        node: PyTreeDef,
        leaves: Iterator[tuple[int, object]] | None,
        in_equinox: bool,
        within: tuple[int, ...],
    ) -> Hashable:
        if (data := node.node_data()) is None:
            return None if leaves is None else self._leaf_key(*next(leaves), in_equinox)
        kind, static = data
        if kind not in _CONTAINERS:
            self.is_built_in &= is_built_in(kind)
            in_equinox = kind.__module__.startswith("equinox.")
        children = [self._node_key(child, leaves, in_equinox, within) for child in node.children()]
        return kind, self._value_key(static, within), *children

    def _leaf_key(self, place: int, leaf: object, in_equinox: bool) -> Hashable:
        # Equinox's own layers branch on their Python numbers, such as a dropout's `inference`.
        if is_number(leaf) and not (in_equinox and type(leaf) in (bool, int, float)):
            return cast(jax.Array, leaf).dtype if is_key(leaf) else None
        self.static_leaves[place], self.is_built_in = leaf, False
        return self._value_key(leaf, ())

    def _value_key(self, value: object, within: tuple[int, ...]) -> Hashable:
        """A key for static data. `==` would equate 1 and True, and may skip some fields."""
        kind: Any = type(value)
        if kind in _PLAIN or isinstance(value, np.dtype | jax.Device):
            return kind, value
        if type(value) is float:
            return kind, value.hex()
        if type(value) is tuple and _PLAIN.issuperset(kinds := tuple(map(type, value))):
            return kinds, value
        if isinstance(value, Structure):
            self.is_built_in &= value.is_built_in
            return value
        if isinstance(value, PyTreeDef):
            return self._node_key(value, None, False, within)
        if isinstance(value, np.ndarray | np.generic) and is_number(value):
            return _array_key(value)
        if kind not in (tuple, list, dict, set, frozenset):
            named = isinstance(value, type) or inspect.isfunction(value)
            is_closure = inspect.isfunction(value) and value.__closure__
            self.is_built_in &= is_built_in(value if named else kind) and not is_closure
        if kind.__eq__ is object.__eq__ or id(value) in within or isinstance(value, jax.Array):
            return SameObject(value)
        within = (*within, id(value))
        if isinstance(value, set | frozenset):
            return kind, frozenset(self._value_key(item, within) for item in value)
        parts, more = _parts(value)
        return kind, more, *(self._value_key(part, within) for part in parts)


class Constant(Structure):
    """A pytree of known arrays as static data, equal to any other with the same values."""

    def __init__(self, tree: object) -> None:
        super().__init__(tree)
        self._tree = tree
        self._key = self._key, *map(_array_key, numbers_in(tree, self))

    @property
    def tree(self) -> Any:
        """The tree with new array objects, since JAX caches each one's conversion to a dtype."""
        return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, self._tree)


class SameObject:
    """A key that is equal only for the very same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SameObject) and self.value is other.value


class _EqualObject(SameObject):
    """A key that follows the object's own `==`, even if it cannot be hashed."""

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _EqualObject):
            return False
        try:
            return self.value is other.value or bool(self.value == other.value)
        except (AttributeError, TypeError, ValueError):  # A DataFrame's `==` has no truth value.
            return False


def numbers_in(tree: object, structure: Structure) -> list[ArrayLike]:
    """The leaves that are not static, with each random key as its integers."""
    leaves = (x for i, x in enumerate(jax.tree.leaves(tree)) if i not in structure.static_leaves)
    return [jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in leaves]


def same_values(one: object, other: object) -> bool:
    """Whether two pytrees of known values are equal."""
    if one is other:
        return True
    if (structure := Structure(one)) != Structure(other):
        return False
    pairs = zip(numbers_in(one, structure), numbers_in(other, structure), strict=True)
    return all(a is b or np.array_equal(a, b) for a, b in pairs)


def is_built_in(owner: object) -> bool:
    """Whether a class or a function is one of the library's own, and not a user's subclass."""
    return (owner.__module__ or "").startswith("cocojax.")


def is_number(leaf: object) -> bool:
    """Whether the leaf is a number, an array of numbers, or the shape of such an array."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUTMm"
    numeric = isinstance(leaf, float | int | complex | jax.Array | jax.ShapeDtypeStruct)
    return numeric and not isinstance(leaf, enum.Enum)


def is_key(value: object) -> bool:
    """Whether the value is an array of JAX's random keys, or the shape of one."""
    return isinstance(value, jax.Array | jax.ShapeDtypeStruct) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )


def _parts(value: object) -> tuple[list[object], Hashable]:
    """What an object holds, and a further key if that may not be all."""
    if isinstance(value, dict):
        return [*value.items()], None
    if isinstance(value, tuple | list):
        return [*value], None
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)], None
    return [*getattr(value, "__dict__", {}).items()], _EqualObject(value)


def _array_key(values: object) -> Hashable:
    array = np.asarray(values)
    return array.dtype, array.shape, array.tobytes()
