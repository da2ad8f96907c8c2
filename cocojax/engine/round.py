"""The round. `simulate`, a sweep, a `Learner` and the check of conformance all play this one."""

from typing import Any, NamedTuple

import jax

from cocojax.comparator.best_expert import ExpertLedger
from cocojax.engine.score import Score
from cocojax.engine.watch import Log, Watch
from cocojax.numerics.summation import Total
from cocojax.protocols import AdaptiveAdversary, Move, Policy, State


class Position(NamedTuple):
    """Everything that changes from round to round. What is None is not kept, and costs nothing.

    Attributes:
        state: The policy's.
        memory: An adaptive adversary's.
        ledger: The experts' totals, for the comparator.
        action: The next one, where it must be known before the round is played.
    """

    state: Any
    memory: Any
    score: Score
    ledger: ExpertLedger | None = None
    action_sum: Total | None = None
    log: Log | None = None
    action: jax.Array | None = None

    def settled(self) -> "Position":
        """To be called every few hundred rounds, and before the score is read."""
        return self._replace(score=self.score.settled())


def play_round(
    policy: Policy[State],
    position: Position,
    drawn: Any,
    responder: AdaptiveAdversary[Any] | None = None,
    watch: Watch | None = None,
) -> tuple[Position, jax.Array, Move]:
    """The next position, the action and the move. With no `responder`, `drawn` is the move."""
    state, memory, score, ledger, action_sum, log, action = position
    x = policy.act(state) if action is None else action
    if responder is None:
        f, g = drawn
    else:
        memory, f, g = responder.respond(memory, drawn, x)
    state = policy.update(state, f, g)
    position = Position(
        state,
        memory,
        score.add(f, g, x),
        ledger and ledger.add(f, g),
        action_sum and action_sum.plus(x),
        watch.add(log, f, g, x) if log and watch else None,
        None if action is None else policy.act(state),
    )
    return position, x, (f, g)
