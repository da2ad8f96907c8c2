"""Bringing the arrays of a saved `Learner` or a paused run up to today's layout.

Arrays are stored by their paths in a pytree, so renaming a field needs a line here.
"""

import re
from collections.abc import Mapping

import numpy as np

from cocojax.core.pytree import PyTree
from cocojax.storage.archives import named_shapes

Arrays = dict[str, np.ndarray]

# Before version 6 of a learner's state, and version 4 of a sweep's folder. They apply in order.
_RENAMED = {
    r"^tree\.(position\.)?(score|ledger|action_sum|signed)\.": r"tree.tally.\2.",
    r"^tree\.witness\.ledger\.": "tree.tally.ledger.",
    r"^tree\.(witness|position\.log\.seen)\.peaks\.": "tree.tally.maxima.",
    r"^tree\.position\.log\.seen\.tangents\.": "tree.tally.minorants.",
    r"^tree\.position\.log\.astray$": "tree.tally.maxima.overstep",
    r"^tree\.position\.log\.invalid$": "tree.tally.maxima.invalid",
    r"^tree\.tally\.maxima\.gain$": "tree.tally.maxima.negated_cost",
    r"^tree\.tally\.maxima\.flatness$": "tree.tally.maxima.negated_convexity",
    r"^tree\.tally\.maxima\.constraint$": "tree.tally.maxima.constraint_parameters",
    r"^tree\.tally\.ledger\.peak_gain$": "tree.tally.ledger.max_negated_cost",
    r"^tree\.tally\.ledger\.peak_": "tree.tally.ledger.max_",
}
# Earlier releases kept no remainders of a policy's sums.
_REMAINDERS = r"\.remainder$"


def upgraded_run(like: PyTree, arrays: Mapping[str, np.ndarray]) -> Arrays:
    """A paused run's. Whatever an earlier release did not measure is NaN, which means unknown."""
    unknown = _filled(like, r"^tree\.tally\.(maxima|minorants)\.", np.nan)
    return unknown | _filled(like, _REMAINDERS, 0) | _renamed(arrays)


def upgraded_learner(like: PyTree, arrays: Mapping[str, np.ndarray], version: int) -> Arrays:
    """A `Learner`'s, from that version of its format."""
    found = (_filled(like, _REMAINDERS, 0) if version < 5 else {}) | dict(arrays)
    if version >= 6:
        return found
    if (valid := found.pop("tree.witness.valid", None)) is not None:
        found |= _filled(like, r"^tree\.tally\.maxima\.invalid$", float(not valid))
        found |= _filled(like, r"^tree\.tally\.maxima\.overstep$", np.nan)
    return _renamed(found)


def _renamed(arrays: Mapping[str, np.ndarray]) -> Arrays:
    def today(name: str) -> str:
        for old, new in _RENAMED.items():
            name = re.sub(old, new, name)
        return name

    return {today(name): array for name, array in arrays.items()}


def _filled(like: PyTree, pattern: str, value: float) -> Arrays:
    """The arrays of `like` whose names match, with that value in every entry."""
    leaves = named_shapes(like).items()
    return {
        name: np.full(x.shape, value, x.dtype) for name, x in leaves if re.search(pattern, name)
    }
