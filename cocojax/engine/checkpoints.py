"""Playing a run such that its gradient needs memory of order √T.

The backward pass keeps the run between stretches of about √T rounds, and plays each again.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp

from cocojax.core.pytree import PyTree
from cocojax.engine.finish import finish
from cocojax.engine.game import Game, Run
from cocojax.engine.outcome import Outcome
from cocojax.engine.schedule import divisor_near
from cocojax.jax_internals.core import Tracer
from cocojax.runtime.configuration import library_settings

# A run, and how many rounds it has played.
_Place = tuple[Run, jax.Array]


def play(game: Game, draw_ahead: bool) -> Outcome:
    """Play a whole run.

    With `draw_ahead`, all rounds are drawn before the first is played. That suits stored data: if
    each chunk read its own rows, the backward pass would build a whole table's gradient for each.
    """
    with library_settings():
        return finish(game, game.conclude(full_chunks(game, draw_ahead)))


def full_chunks(game: Game, draw_ahead: bool) -> Run:
    schedule, run = game.schedule, game.start()
    chunks, size = schedule.full_chunks, schedule.chunk
    stretch = divisor_near(chunks, math.ceil(2 * math.isqrt(schedule.horizon) / size))
    whole = chunks // stretch

    def by_chunk(rounds: jax.Array) -> jax.Array:
        return rounds.reshape(whole, stretch, size, *rounds.shape[1:])

    def play_chunk(place: _Place, drawn: PyTree) -> tuple[_Place, None]:
        run, played = place
        return (game.play_chunk(run, played, size, drawn), played + size), None

    @partial(jax.checkpoint, prevent_cse=False)
    def play_stretch(place: _Place, drawn: PyTree) -> tuple[_Place, None]:
        return jax.lax.scan(play_chunk, place, drawn, length=stretch)

    covered, drawn = whole * stretch, None
    if draw_ahead:
        drawn = game.adversary.draws(game.key, schedule.horizon, 0, covered * size)
    start = (run, jnp.zeros((), int))
    (run, _), _ = jax.lax.scan(play_stretch, start, jax.tree.map(by_chunk, drawn), length=whole)
    return game.advance(run, covered, chunks) if chunks % stretch else run


def has_traced_rounds(arrays: PyTree, horizon: int) -> bool:
    """Whether a gradient could be asked of an array that has a row for each round."""
    leaves = jax.tree.leaves(arrays)
    return any(isinstance(x, Tracer) and x.ndim and len(x) >= horizon for x in leaves)
