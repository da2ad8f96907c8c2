"""Variants of one shape, ready to be stacked along a batch axis."""

import collections
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any, Generic

import jax
import numpy as np

from cocojax.engine.players import Player, ResolvedAdversary, ResolvedPolicy
from cocojax.identity.structure import Constant, is_built_in
from cocojax.protocols import Prepares
from cocojax.pytree import in_working_precision, kind_of
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.grid.players import Variant


class Stack(Generic[Player]):
    """Variants with one tree structure and equal shapes, which share a compiled program.

    A leaf is batched if its values differ, or might: then new values do not recompile. The other
    leaves, a large table say, are placed on the device once.

    Attributes:
        indices: The variants' places among all those of their side.
        players: The variants' players.
        names: Those of the players that they are variants of.
        batched: For each leaf, whether it is taken from each variant.
    """

    def __init__(self, variants: Sequence[Variant[Player]], indices: list[int]) -> None:
        self.indices, members = indices, [variants[index] for index in indices]
        self.players = [member.player for member in members]
        self.names = [member.name for member in members]
        paths_and_leaves, self._structure = jax.tree.flatten_with_path(self.players[0])
        several_names = len(set(self.names)) > 1
        columns = list(zip(*map(jax.tree.leaves, self.players), strict=True))
        self.batched = tuple(
            several_names
            or jax.tree_util.keystr(path) in members[0].swept
            or not all(leaf is column[0] or np.array_equal(column[0], leaf) for leaf in column[1:])
            for (path, _), column in zip(paths_and_leaves, columns, strict=True)
        )
        self._columns = list(map(_held, columns, self.batched))

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def bytes_per_variant(self) -> int:
        pairs = zip(self._columns, self.batched, strict=True)
        return sum(column[0].nbytes for column, batched in pairs if batched)

    def take(self, members: range, size: int) -> Player:
        """One player that holds `members` in a batch of `size`; see `batch`."""
        pairs = zip(self._columns, self.batched, strict=True)
        leaves = [batch(column, members, size) if batched else column for column, batched in pairs]
        return jax.tree.unflatten(self._structure, leaves)


def batch(column: np.ndarray, members: range, size: int) -> np.ndarray:
    """Those rows of `column`, with the last repeated up to `size`. A batch of one has no axis."""
    if size == 1:
        return in_working_precision(column[members.start])
    rows = np.asarray(column[members.start : members.stop])
    if len(rows) < size:
        rows = rows.take(range(size), axis=0, mode="clip")
    return in_working_precision(rows)


def stacks(variants: Sequence[Variant[Player]], keys: Iterable[Hashable]) -> list[Stack[Player]]:
    """Group the variants that have the same shape and the same key."""
    groups = collections.defaultdict(list)
    for index, (variant, key) in enumerate(zip(variants, keys, strict=True)):
        # A user's player is sealed, so its treedef compares as its `Structure` does.
        leaves, structure = jax.tree.flatten(variant.player)
        shapes = tuple((np.shape(leaf), kind_of(leaf)) for leaf in leaves)
        groups[key, structure, shapes].append(index)
    return [Stack(variants, indices) for indices in groups.values()]


def pairings(
    grid: Grid, policies: list[Variant[ResolvedPolicy]]
) -> Iterator[tuple[list[Stack[ResolvedPolicy]], Stack[ResolvedAdversary]]]:
    """Each stack of the grid's adversaries, after the stacks of `policies` prepared for it."""
    builders = [policy.given for policy, *_ in policies if Prepares in policy.capabilities]
    # Adversaries in a stack share a prepared policy. A built-in one needs only the domain.
    by_domain = all(is_built_in(type(policy)) for policy in builders)
    kinds = ((p.horizon, p.on_experts, p.fixed_constraints is True) for p in grid.problems)
    shared = (Constant(p.domain if by_domain else p) for p in grid.problems)
    fields = (grid.gradients.paths("adversary", each.name) for each in grid.adversaries.variants)
    keys = zip(kinds, shared, fields, strict=True)
    ours: list[Stack[ResolvedPolicy]] = []
    for theirs in stacks(grid.adversaries.variants, keys):
        if builders or not ours:
            problem = grid.problems[theirs.indices[0]]
            ready = [v._replace(player=v.player.prepare(problem)) for v in policies]
            ours = stacks(ready, (variant.name for variant in ready))
        yield ours, theirs


def _held(column: Sequence[np.ndarray], batched: bool) -> Any:
    if not batched:
        return jax.device_put(in_working_precision(column[0]))
    # Arrays are stacked a tile at a time, so that many large tables are never copied at once.
    return [np.asarray(leaf) for leaf in column] if np.ndim(column[0]) else np.array(column)
