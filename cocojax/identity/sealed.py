"""Wrapping a user's pytree, so that JAX accepts all its leaves and tells its class from others."""

from collections.abc import Iterable
from typing import Any, TypeVar, cast

import jax

from cocojax.identity.structure import Structure, is_key, numbers_in

T = TypeVar("T")


class _Seal(Structure):
    """A structure, with what it takes to put the tree together again."""

    def __init__(self, tree: object) -> None:
        super().__init__(tree)
        leaves = list(enumerate(jax.tree.leaves_with_path(tree)))
        self.paths = {place: path for place, (path, _) in leaves if place not in self.static_leaves}
        self.key_types = {place: leaf.dtype for place, (_, leaf) in leaves if is_key(leaf)}

    def filled(self, numbers: Iterable[object]) -> object:
        leaves: dict[int, Any] = self.static_leaves | dict(zip(self.paths, numbers, strict=True))
        for place, dtype in self.key_types.items():
            leaves[place] = jax.random.wrap_key_data(leaves[place], dtype=dtype)
        return jax.tree.unflatten(self.treedef, [leaves[place] for place in range(len(leaves))])


class Sealed:
    """A wrapper whose leaves are a pytree's numbers. Everything else in that pytree is static.

    Calls and attributes are passed on, so a sealed function or domain still serves as one.
    """

    __slots__ = ("_numbers", "_original", "_seal")

    def __init__(self, seal: _Seal, numbers: Iterable[object], original: object = None) -> None:
        self._seal, self._numbers, self._original = seal, list(numbers), original

    @classmethod
    def of(cls, tree: object) -> "Sealed":
        return cls(seal := _Seal(tree), numbers_in(tree, seal), tree)

    def __getattr__(self, name: str) -> object:
        if name.startswith("__") or name in self.__slots__:
            raise AttributeError(name)
        return getattr(opened(self), name)

    def __repr__(self) -> str:
        return f"Sealed({class_of(self).__name__}, {self._numbers!r})"

    def __call__(self, *arguments: object, **options: object) -> object:
        return opened(self)(*arguments, **options)


def _flatten_with_keys(node: Sealed) -> tuple[list[tuple[str, object]], _Seal]:
    """Each number keeps the key path that it has in the wrapped tree."""
    paths = map(jax.tree_util.keystr, node._seal.paths.values())
    return list(zip(paths, node._numbers, strict=True)), node._seal


jax.tree_util.register_pytree_with_keys(
    Sealed, _flatten_with_keys, Sealed, lambda node: (node._numbers, node._seal)
)


def sealed(tree: T) -> T:
    """`tree` itself if all its leaves are numbers, and otherwise sealed."""
    only_arrays = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))
    return tree if only_arrays or not Structure(tree).static_leaves else cast(T, Sealed.of(tree))


def sealed_unless_built_in(tree: T) -> T:
    return tree if Structure(tree).is_built_in else cast(T, Sealed.of(tree))


def opened(tree: Any) -> Any:
    """Unwrap a `Sealed`, with its current leaves. Any other tree is returned as it is."""
    if not isinstance(tree, Sealed):
        return tree
    return tree._seal.filled(tree._numbers) if tree._original is None else tree._original


def class_of(tree: object) -> type:
    """The class of a tree that may be sealed. Unwrapping it would run a user's constructor."""
    if not isinstance(tree, Sealed):
        return type(tree)
    node = cast(Any, tree._seal.treedef).node_data()
    return node[0] if node else type(opened(tree))
