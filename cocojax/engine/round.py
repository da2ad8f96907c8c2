"""The round. `simulate`, a sweep, a `Learner` and `check_conformance` all play this one."""

from typing import Any, NamedTuple

import jax

from cocojax.protocols import AdaptiveAdversary, Move, Policy


class Position(NamedTuple):
    """The policy's state, and an adaptive adversary's memory."""

    state: Any
    memory: Any = None


def play_round(
    policy: Policy[Any],
    responder: AdaptiveAdversary[Any] | None,
    position: Position,
    drawn: Any,
    x: jax.Array | None = None,
) -> tuple[Position, jax.Array, Move]:
    """The next position, the action that was played, and the round's cost and constraint.

    Args:
        policy: The policy.
        responder: The adversary if it is adaptive. If it is oblivious, None.
        position: That before the round.
        drawn: The adversary's draw for this round. An oblivious one draws the functions themselves.
        x: The policy's action, if it has been computed already.
    """
    state, memory = position
    x = policy.act(state) if x is None else x
    if responder is None:
        f, g = drawn
    else:
        memory, f, g = responder.respond(memory, drawn, x)
    return Position(policy.update(state, f, g), memory), x, (f, g)
