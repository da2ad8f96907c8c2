"""Variants of one shape, ready to be stacked along a batch axis."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cocojax.engine.preparation import prepared
from cocojax.protocols import Problem
from cocojax.pytree import in_working_precision, kind_of, same_values
from cocojax.sweeps.grid import Variant


class Stack:
    """Variants with one tree structure and equal shapes, which share a compiled program.

    A leaf is batched if its values differ, or might: then new values do not recompile. The other
    leaves, a large table say, are placed on the device once.

    Attributes:
        indices: The variants' places among all those of their side.
        players: The variants' players.
        batched: For each leaf, whether it is taken from each variant.
    """

    def __init__(self, variants: Sequence[Variant], indices: Sequence[int]) -> None:
        self.indices = indices
        self._variants, members = variants, [variants[index] for index in indices]
        self.players = [member.player for member in members]
        paths_and_leaves, self._structure = jax.tree.flatten_with_path(self.players[0])
        several_names = len({member.name for member in members}) > 1
        columns = list(zip(*(jax.tree.leaves(player) for player in self.players), strict=True))
        self.batched = tuple(
            several_names
            or tuple(getattr(key, "name", None) for key in path) in members[0].swept
            or not all(same_values(column[0], leaf) for leaf in column[1:])
            for (path, _), column in zip(paths_and_leaves, columns, strict=True)
        )
        self._columns = list(map(_prepared, columns, self.batched))

    def __len__(self) -> int:
        return len(self.indices)

    def prepared(self, problem: Problem) -> list["Stack"]:
        """These policies, ready for that problem. What they build may differ in shape."""
        if not hasattr(self.players[0], "prepare"):
            return [self]
        variants = list(self._variants)
        for index, player in zip(self.indices, self.players, strict=True):
            variants[index] = variants[index]._replace(player=prepared(player, problem))
        return _grouped(variants, dict.fromkeys(self.indices))

    @property
    def bytes_per_variant(self) -> int:
        pairs = zip(self._columns, self.batched, strict=True)
        return sum(column[0].nbytes for column, batched in pairs if batched)

    def take(self, members: range, size: int) -> Any:
        """One player that holds `members` in a batch of `size`; see `batch`."""
        pairs = zip(self._columns, self.batched, strict=True)
        leaves = [batch(column, members, size) if batched else column for column, batched in pairs]
        return jax.tree.unflatten(self._structure, leaves)


def batch(column: Any, members: range, size: int) -> np.ndarray:
    """Those rows of `column`, with the last repeated up to `size`. A batch of one has no axis."""
    if size == 1:
        return in_working_precision(column[members.start])
    rows = np.asarray(column[members.start : members.stop])
    if len(rows) < size:
        rows = rows.take(range(size), axis=0, mode="clip")
    return in_working_precision(rows)


def stacks(variants: Sequence[Variant], keys: Sequence[Any]) -> list[Stack]:
    """Group the variants that have the same shape and the same key."""
    return _grouped(variants, dict(enumerate(keys)))


def _grouped(variants: Sequence[Variant], keys: Mapping[int, Any]) -> list[Stack]:
    groups = collections.defaultdict(list)
    for index, key in keys.items():
        leaves, structure = jax.tree.flatten(variants[index].player)
        shapes = tuple((np.shape(leaf), kind_of(leaf)) for leaf in leaves)
        groups[key, structure, shapes].append(index)
    return [Stack(variants, indices) for indices in groups.values()]


def _prepared(column: Sequence[Any], batched: bool) -> Any:
    if not batched:
        return jax.device_put(in_working_precision(column[0]))
    # Arrays are stacked a tile at a time, so that many large tables are never copied at once.
    return [np.asarray(leaf) for leaf in column] if np.ndim(column[0]) else np.array(column)
