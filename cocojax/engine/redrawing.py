"""The comparator's running cost on experts, found by drawing the rounds a second time.

The best expert is known only after the last round. To keep every expert's total for each recorded
round until then can take several times as long as the rounds themselves.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp

from cocojax.backends import Rounds, Workload
from cocojax.comparator.best_expert import mixture_cost
from cocojax.engine.game import Game
from cocojax.engine.record import Recorder
from cocojax.engine.schedule import Schedule
from cocojax.numerics.summation import Total

# To draw this many rounds takes about as long as to keep the experts' totals for one.
_DRAWS_PER_KEPT_ROUND = 8
# Totals of fewer bytes stay in the cache, and are not worth the compiling of a second loop.
_LEAST_KEPT_BYTES = 2**23


def pays_to_draw_again(schedule: Schedule, work: Workload) -> bool:
    """Whether the runs have a curve of regret that `recorded_costs_of` would give sooner."""
    has_curve = schedule.recorder is not None and schedule.options.record.keeps("regret")
    by_ledger = schedule.on_experts and not schedule.searches
    if not (has_curve and by_ledger and work.on_cpu) or work.adaptive or work.transformed:
        return False
    recorded = len(cast(Recorder, schedule.recorder).rounds)
    kept_bytes = recorded * work.streams * len(Total._fields) * work.action_bytes
    return recorded * _DRAWS_PER_KEPT_ROUND >= work.horizon and kept_bytes >= _LEAST_KEPT_BYTES


def recorded_costs_of(mixture: jax.Array, game: Game) -> Total:
    """The total cost of a fixed mixture of experts, after each of the recorded rounds."""
    schedule, recorder = game.schedule, cast(Recorder, game.schedule.recorder)

    def add_chunk(first: jax.Array, length: int, totals: Total, rows: Total) -> tuple[Total, Total]:
        drawn, draw_at = game.draws_of_chunk(first, length)

        def add(_: None, totals: Total, row: Any, played: None) -> Total:
            move: Any = row if draw_at is None else draw_at(row)
            return totals.plus(jnp.asarray(move[0].a))

        rounds = Rounds(
            parameters=None,
            players=None,
            tally=totals,
            drawn=drawn,
            play=lambda *_: (None, None),
            add=add,
            settle=lambda totals: totals,
            keep=lambda totals, _: mixture_cost(totals, mixture),
        )
        _, totals, kept = game.backend.play(rounds)
        return totals, recorder.write(rows, kept, first)

    carry = jax.lax.fori_loop(
        jnp.int32(0),
        schedule.full_chunks,
        lambda index, carry: add_chunk(index * schedule.chunk, schedule.chunk, *carry),
        (Total.zeros(mixture.shape), recorder.start(Total.zeros())),
    )
    if left := schedule.horizon % schedule.chunk:
        carry = add_chunk(jnp.int32(schedule.horizon - left), left, *carry)
    return recorder.read(carry[1])
