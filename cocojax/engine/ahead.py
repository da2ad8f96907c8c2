"""Finding the comparator before a run is played, which an oblivious adversary allows.

The search takes longer to compile than most runs do. As a program of its own, it compiles once for
all the policies that meet an adversary.
"""

from typing import Any

import jax

from cocojax.comparator.choice import Comparator
from cocojax.comparator.hindsight import Hindsight
from cocojax.comparator.kernel import fused
from cocojax.engine.players import ResolvedAdversary
from cocojax.identity.code import Code
from cocojax.runtime.configuration import library_settings


@library_settings()
def comparator_ahead(
    adversary: ResolvedAdversary,
    comparator: Comparator,
    key: jax.Array,
    budget: jax.Array,
    horizon: int,
    code: Code | None,
    transformed: bool,
) -> Hindsight:
    """The adversary's `code` is not read. It tells one compiled program from another.

    The draws and the search are one kernel. They stay apart if JAX may differentiate or map them
    (`transformed`), and for the dynamic comparator, whose searches need a kernel with lanes.
    """

    def find(given: Any) -> Hindsight:
        adversary, comparator, key, budget = given
        return adversary.hindsight(comparator, adversary.draws(key, horizon), horizon, budget)

    target = None if transformed or comparator.is_dynamic else comparator.target
    return fused(find, (adversary, comparator, key, budget), target, largest=(horizon,))
