"""Playing a long run a segment at a time, since Ctrl-C cannot stop a compiled program."""

import dataclasses
import math
import time
from functools import partial

import jax
import numpy as np

from cocojax.backends import REFERENCE, Workload
from cocojax.core.pytree import is_concrete, pytree_dataclass, static, working_dtype
from cocojax.engine.finish import finish
from cocojax.engine.game import Game, Run
from cocojax.engine.outcome import Outcome
from cocojax.identity.programs import bounded_jit
from cocojax.jax_internals.jaxprs import AnyJaxpr, body_of, inner_jaxprs
from cocojax.runtime.configuration import library_settings

# A run with no more rounds than this, and no more values in all of them, is plainly short.
_FEW_ROUNDS, _FEW_VALUES = 10**4, 2**26
# This many scalar operations take about a second, in a loop that is one kernel.
_LONG_OPERATIONS = 2**34
_UNFUSED_SLOWDOWN = 16
_WHILE_TRIPS, _CALLBACK_OPERATIONS = 100, 10**5
_SEGMENT_SECONDS, _MOST_GROWTH = 0.5, 16

_start = bounded_jit(library_settings()(Game.start))
_advance = bounded_jit(library_settings()(Game.advance), donate_argnums=1)
_advance_shapes = _advance.eval_shape


@bounded_jit
@library_settings()
def _finish(game: Game, run: Run) -> Outcome:
    return finish(game, game.conclude(run))


def play_if_long(game: Game, work: Workload) -> Outcome | None:
    """None if the run is short, or cannot pause. One program then plays all of it."""
    # A user's code has no digest if it closes over a traced value.
    if work.transformed or any(code and not code.digest for code in game.code):
        return None
    if work.split and jax.process_count() > 1:  # Each host would time its own segments.
        return None
    if not _is_long(game, work):
        return None
    if not is_concrete(run := _start(game)):  # Inside `jit`, with no traced argument.
        return None
    game, chunks = jax.device_put(game), game.schedule.full_chunks
    run = jax.tree.map(_typed_like, run, _advance_shapes(game, run, np.int32(0), np.int32(1)))
    first, count = 0, 1
    while first < chunks:
        last, began = min(first + count, chunks), time.perf_counter()
        run = jax.block_until_ready(_advance(game, run, np.int32(first), np.int32(last)))
        seconds = max(time.perf_counter() - began, _SEGMENT_SECONDS / _MOST_GROWTH)
        first, count = last, math.ceil(count * _SEGMENT_SECONDS / seconds)
    return _finish(game, run)


def _typed_like(leaf: jax.Array, later: jax.ShapeDtypeStruct) -> jax.Array:
    """The rounds may make a weak type strong, and the second segment would then compile again."""
    return leaf if jax.typeof(leaf).weak_type == later.weak_type else leaf.astype(later.dtype)


def _is_long(game: Game, work: Workload) -> bool:
    """A round is traced only if the answer is not plain from what is known."""
    users = sum(_operations(code.jaxpr) for code in game.code if code and code.jaxpr)
    moves = work.move_bytes // working_dtype().itemsize
    values = work.horizon * (work.state_values + moves + users)
    if work.horizon <= _FEW_ROUNDS and values <= _FEW_VALUES:
        return False
    is_fused = game.backend.kernel == "fused"
    each = _round_of.eval_shape(game).operations * (1 if is_fused else _UNFUSED_SLOWDOWN)
    return work.horizon * each >= _LONG_OPERATIONS


@pytree_dataclass
class _Round:
    operations: int = static()


@partial(bounded_jit, is_compiled=False)
@library_settings()
def _round_of(game: Game) -> _Round:
    """Count a round's operations. The function is jitted so that JAX caches the answer."""
    schedule = dataclasses.replace(game.schedule, recorder=None)
    plain = dataclasses.replace(game, schedule=schedule, backend=REFERENCE)
    traced = jax.make_jaxpr(lambda run: plain.play_chunk(run._replace(moves=None), 0, 1))
    return _Round(_operations(traced(jax.eval_shape(plain.start))))


def _operations(jaxpr: AnyJaxpr) -> int:
    """Roughly how many scalar operations the jaxpr makes."""
    total = 0
    for equation in body_of(jaxpr).eqns:
        name = equation.primitive.name
        read, made = (
            [getattr(each.aval, "size", 1) for each in side]
            for side in (equation.invars, equation.outvars)
        )
        trips = equation.params.get("length", _WHILE_TRIPS if name == "while" else 1)
        total += trips * sum(map(_operations, inner_jaxprs(equation)))
        total += math.isqrt(math.prod(read + made)) if name == "dot_general" else sum(made)
        total += _CALLBACK_OPERATIONS * name.endswith("callback")
    return total
