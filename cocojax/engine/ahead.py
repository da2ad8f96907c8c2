"""Finding the comparator before a run is played, which an oblivious adversary allows.

The search takes longer to compile than most runs do. As a program of its own, it compiles once for
all the policies that meet an adversary.
"""

import jax

from cocojax.comparator.choice import Comparator
from cocojax.comparator.hindsight import Hindsight
from cocojax.engine.players import ResolvedAdversary
from cocojax.identity.code import Code
from cocojax.runtime.configuration import library_settings

STATIC_ARGUMENTS = ("horizon", "code")


@library_settings()
def comparator_ahead(
    adversary: ResolvedAdversary,
    comparator: Comparator,
    key: jax.Array,
    budget: jax.Array,
    horizon: int,
    code: Code | None,
) -> Hindsight:
    """The adversary's `code` is not read. It tells one compiled program from another."""
    return adversary.hindsight(comparator, adversary.draws(key, horizon), horizon, budget)
