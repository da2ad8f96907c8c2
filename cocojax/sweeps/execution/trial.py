"""Before a sweep plays, an experimental back end must agree with the plain scan."""

from collections.abc import Hashable, Sequence

import numpy as np

from cocojax.core.errors import InputError
from cocojax.sweeps.execution.block import Block
from cocojax.sweeps.execution.dispatch import Dispatcher

# Relative to a run's cost and CCV together. Two orders of summation differ by less.
_TOLERANCE = 1e-4

_passed: set[Hashable] = set()


def check_backends(blocks: Sequence[Block]) -> None:
    """Play each experimental block's first chunk on both back ends, and raise if they differ."""
    for block in blocks:
        if block.game.backend.is_experimental:
            _check_first_chunk(Dispatcher(block))


def _check_first_chunk(dispatcher: Dispatcher) -> None:
    if dispatcher.signature in _passed:
        return
    block, found = dispatcher.block, dispatcher.trial()
    ours, expected = found["own"], found["trusted"]
    allowed = _TOLERANCE * (1 + np.nan_to_num(np.abs(expected)).sum(-1, keepdims=True))
    close = np.isclose(ours, expected, rtol=0, atol=allowed, equal_nan=True).all(-1)
    if not close.all():
        raise InputError(
            f"On {block.placement}, the fused kernel gave "
            f"{block.game.policy.name} a cost and CCV of {ours[~close][0]} after "
            f"{block.game.schedule.chunk} rounds, where XLA gives "
            f'{expected[~close][0]}. Nothing was saved. Use the kernel "xla".'
        )
    _passed.add(dispatcher.signature)
