"""What the users' players compute in a sweep, by which its folder recognises them."""

import collections
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from cocojax.identity.digest import digest_of
from cocojax.storage.sameness import Traced
from cocojax.sweeps.execution.block import Block
from cocojax.sweeps.grid.families import Family
from cocojax.sweeps.store.extension import Selection


def traced_players(
    parts: Sequence[Sequence[Block]], selection: Selection | None = None
) -> dict[str, Traced]:
    """The digest of each player that has a user's code, over all blocks or just a selection.

    `parts` has the blocks of each horizon. A change to an adversary shows in a policy's trace too.
    """
    digests: dict[str, set[str]] = collections.defaultdict(set)
    incomplete: set[str] = set()
    known: dict[int, tuple[object, str]] = {}  # Variants share their large arrays.
    for side, role in enumerate(("adversaries", "policies")):
        for number, blocks in enumerate(parts):
            if selection is not None and number not in selection:
                continue
            for block in blocks:
                if not (code := block.plan.game.code[side]):
                    continue
                stack, chosen = getattr(block, role), None
                if selection is not None:
                    if not np.isin(block.adversaries.indices, selection[number][1]).any():
                        continue
                    chosen = set(selection[number][1 - side].tolist())
                for family in stack.families:
                    place = f"{role} › {family.name}"
                    for index, leaves in zip(family.indices, _leaves(family, known), strict=True):
                        if chosen is None or index in chosen:
                            digests[place].add(digest_of(code.digest, *leaves))
                            incomplete |= set() if code.is_complete else {place}
    return {p: Traced(digest_of(*sorted(each)), p not in incomplete) for p, each in digests.items()}


def _leaves(family: Family[object], known: dict[int, tuple[object, str]]) -> Iterator[list[str]]:
    """The digests of each variant's leaves."""
    leaves, columns = jax.tree.leaves_with_path(family.player), {}
    for place, (path, leaf) in enumerate(leaves):
        if id(leaf) not in known:
            known[id(leaf)] = leaf, digest_of(leaf)
        if (key := jax.tree_util.keystr(path)) in family.columns:
            columns[place] = family.columns[key]
    digests = [known[id(leaf)][1] for _, leaf in leaves]
    for row in range(len(family.indices)):
        for place, column in columns.items():
            digests[place] = digest_of(column[row])
        yield digests
