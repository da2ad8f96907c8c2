"""The rounds of one run: an outer loop over chunks, and a tight scan within each.

A chunk's random draws and recording happen outside the scan, and between chunks a run is a
plain pytree that can be paused.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.analysis.best_expert import ExpertLedger
from cocojax.analysis.hindsight import Hindsight
from cocojax.engine.lanes import lean_scan
from cocojax.engine.record import Record, Recorder
from cocojax.engine.score import Score
from cocojax.engine.watch import Log, Watch
from cocojax.geometry.constants import has_exact_constants
from cocojax.geometry.convex_set import as_convex_set
from cocojax.kernels.summation import Total
from cocojax.protocols import Function, Problem, budget_of, drawn_once, is_adaptive
from cocojax.pytree import Scalar, pytree_dataclass, static

_ADVERSARY_STREAM, _SAMPLING_STREAM, _ONCE_STREAM, _POLICY_STREAM = range(4)


class Position(NamedTuple):
    """Everything that changes from round to round. Only experts have a ledger."""

    state: Any
    memory: Any
    score: Score
    ledger: ExpertLedger | None
    action_sum: Total | None
    log: Log


class Snapshot(NamedTuple):
    """What can be recorded of a round."""

    score: Score
    expert_costs: Total | None
    action: jax.Array | None


class Run(NamedTuple):
    """A run between two chunks. `moves` holds every (f, g) if they could not be drawn again."""

    position: Position
    snapshots: Snapshot | None
    moves: Any


@pytree_dataclass
class Schedule:
    """How a run is played and what is kept of it.

    Attributes:
        recorder: It has the rounds of `record`.
        budget: The comparator's, if it is not the policy's own.
        fixed_constraints: Whether that was known before the adversary was traced.
    """

    recorder: Recorder | None
    budget: Scalar | None
    record: Record = static()
    horizon: int = static()
    chunk: int = static()
    rescale: bool = static()
    comparator: bool = static()
    on_experts: bool = static()
    fixed_constraints: bool = static()
    scan: Callable[..., Any] = static(default=lean_scan)

    @property
    def full_chunks(self) -> int:
        return self.horizon // self.chunk

    @property
    def searches(self) -> bool:
        """Whether the comparator is a convex programme over all the rounds' functions."""
        return self.comparator and not self.on_experts


@pytree_dataclass
class Game:
    """One policy against one adversary, under one key. A sweep may know `hindsight` already."""

    policy: Any
    adversary: Any
    key: jax.Array
    schedule: Schedule
    hindsight: Hindsight | None = None

    @property
    def problem(self) -> Problem:
        problem = pose(self.adversary, self.schedule.horizon, self.schedule.rescale)
        if self.schedule.fixed_constraints:
            problem = dataclasses.replace(problem, fixed_constraints=True)
        return completed(self.adversary, problem, self.key)

    @property
    def budget(self) -> Scalar:
        """The total violation allowed to the comparator."""
        return budget_of(self.policy, self.schedule.budget)

    def watch(self, problem: Problem) -> Watch:
        schedule = self.schedule
        return Watch.of(self.policy, problem, schedule.on_experts, schedule.comparator)

    @property
    def policy_axes(self) -> Any:
        """The `vmap` axes of a run over policies, which share an oblivious adversary's ledger."""
        shared: Any = 0 if is_adaptive(self.adversary) else None
        own: Any = 0
        snapshots = None if self.schedule.recorder is None else Snapshot(own, shared, own)
        return Run(Position(own, own, own, shared, own, own), snapshots, own)

    def start(self) -> Run:
        """The run before its first round."""
        problem, schedule = self.problem, self.schedule
        center = jnp.asarray(problem.domain.center, dtype=float)
        move = blank_move(self.adversary, problem)
        position = Position(
            state=self.policy.init(problem),
            memory=first_memory(self.adversary, problem),
            score=Score.start(),
            ledger=ExpertLedger.start(center.size) if schedule.on_experts else None,
            action_sum=Total.zeros(center.shape) if schedule.record.mean_action else None,
            log=self.watch(problem).start(*move),
        )
        snapshots = moves = None
        if schedule.recorder is not None:
            snapshots = schedule.recorder.start(_snapshot(schedule, position, center))
        if is_adaptive(self.adversary) and (schedule.searches or schedule.record.functions):
            moves = jax.tree.map(lambda x: jnp.zeros((schedule.horizon, *x.shape), x.dtype), move)
        return Run(position, snapshots, moves)

    def advance(self, run: Run, first: Any, last: Any) -> Run:
        """Play the full chunks from `first` up to, but not including, `last`."""
        size = self.schedule.chunk
        return jax.lax.fori_loop(
            first, last, lambda i, run: self.play_rounds(run, i * size, size), run
        )

    def conclude(self, run: Run) -> Run:
        """Play the rounds that follow the last full chunk."""
        left = self.schedule.horizon % self.schedule.chunk
        return self.play_rounds(run, self.schedule.horizon - left, left) if left else run

    def sampling_keys(self, indices: jax.Array) -> jax.Array:
        return _round_keys(self.key, _SAMPLING_STREAM, indices)

    def play_rounds(self, run: Run, first_index: Any, length: int, drawn: Any = None) -> Run:
        """Play one chunk, on its draws if they are given."""
        first_index = jnp.asarray(first_index).astype(jnp.int32)
        if drawn is None:
            drawn = draws(self.adversary, self.key, self.schedule.horizon, first_index, length)
        responder = self.adversary if is_adaptive(self.adversary) else None
        # As leaves, since batching would rebuild a user's class from its own bookkeeping.
        players, structure = jax.tree.flatten((self.policy, responder, self.watch(self.problem)))
        step = partial(_round, self.schedule, run.moves is not None, structure)
        position, (snapshots, moves) = self.schedule.scan(step, players, run.position, drawn)
        if self.schedule.recorder is not None:
            snapshots = self.schedule.recorder.write(run.snapshots, snapshots, first_index)
        store = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first_index, axis=0)
        position = position._replace(score=position.score.settled())
        return Run(position, snapshots, jax.tree.map(store, run.moves, moves))


def divisor_near(count: int, most: int) -> int:
    """A size of up to `most`, which divides `count` if it can: a remainder needs a second loop."""
    most = min(most, count)
    return next((n for n in range(most, most // 4, -1) if count % n == 0), most)


def pose(adversary: Any, horizon: int, rescale: bool) -> Problem:
    """The adversary's problem, as the policy is to see it."""
    problem = adversary.problem(horizon)
    return dataclasses.replace(problem, rescale=True) if rescale else problem


def completed(adversary: Any, problem: Problem, key: jax.Array) -> Problem:
    """`problem` with what the engine fills in, for the run that has this key."""
    move, domain = blank_move(adversary, problem), as_convex_set(problem.domain)
    worked_out = all(has_exact_constants(function, domain) for function in move)
    return dataclasses.replace(
        problem, constraint=move[1], key=policy_key(key), watch_values=not worked_out
    )


def policy_key(key: jax.Array) -> jax.Array:
    """The policy's part of a run's key."""
    return _stream(key, _POLICY_STREAM)


def first_memory(adversary: Any, problem: Problem) -> Any:
    """That of an adaptive adversary, which is not shown the policy's key."""
    return (
        adversary.init(dataclasses.replace(problem, key=None)) if is_adaptive(adversary) else None
    )


def blank_move(adversary: Any, problem: Problem) -> tuple[Function, Function]:
    """A pair (f, g) with the shapes of every round's, but none of their values."""
    bare = dataclasses.replace(problem, constraint=None, key=None, watch_values=False)
    shapes = first_move.eval_shape(adversary, bare)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def draws(
    adversary: Any, key: jax.Array, horizon: int, first_index: Any = 0, length: int | None = None
) -> Any:
    """What the adversary draws for that many rounds, or for all, stacked."""
    indices = first_index + jnp.arange(length or horizon, dtype=jnp.int32)
    shared = drawn_once(adversary, _stream(key, _ONCE_STREAM), horizon)
    keys = _round_keys(key, _ADVERSARY_STREAM, indices)
    return jax.vmap(lambda key, index: adversary.draw(key, index, *shared))(keys, indices)


@jax.jit
def first_move(adversary: Any, problem: Problem) -> Any:
    """A pair (f, g) with the shapes of every round's."""
    key = _stream(jax.random.key(0), _ADVERSARY_STREAM)
    drawn = adversary.draw(key, jnp.int32(0), *drawn_once(adversary, key, problem.horizon))
    if not is_adaptive(adversary):
        return drawn
    return tuple(adversary.respond(adversary.init(problem), drawn, problem.domain.center)[1:])


def _round(
    schedule: Schedule,
    keep_move: bool,
    structure: Any,
    players: Any,
    position: Position,
    drawn: Any,
) -> tuple[Position, Any]:
    policy, responder, watch = jax.tree.unflatten(structure, players)
    x = policy.act(position.state)
    if responder is None:
        memory, (f, g) = None, drawn
    else:
        memory, f, g = responder.respond(position.memory, drawn, x)
    position = Position(
        state=policy.update(position.state, f, g),
        memory=memory,
        score=position.score.add(f, g, x),
        ledger=None if position.ledger is None else position.ledger.add(f, g),
        action_sum=None if position.action_sum is None else position.action_sum.plus(x),
        log=watch.add(position.log, f, g, x),
    )
    snapshot = None if schedule.recorder is None else _snapshot(schedule, position, x)
    return position, (snapshot, (f, g) if keep_move else None)


def _snapshot(schedule: Schedule, position: Position, x: jax.Array) -> Snapshot:
    expert_costs = None if position.ledger is None else position.ledger.costs
    keep_action = schedule.record.actions or schedule.record.samples
    return Snapshot(position.score, expert_costs, x if keep_action else None)


def _round_keys(key: jax.Array, stream: int, indices: jax.Array) -> jax.Array:
    """Keys that depend on the run's key and the round alone, and so not on the chunking."""
    return jax.vmap(partial(jax.random.fold_in, _stream(key, stream)))(indices)


def _stream(key: jax.Array, number: int) -> jax.Array:
    """Threefry stands in for the rbg generators, which under `vmap` use only the first key."""
    if "rbg" in str(jax.random.key_impl(key)):
        first, second = jax.random.key_data(key).reshape(2, 2)
        # A seed's key has equal halves, so it becomes Threefry's key of that seed.
        key = jax.random.wrap_key_data(3 * second - 2 * first, impl="threefry2x32")
    return jax.random.fold_in(key, number)
