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

from cocojax.comparator.best_expert import ExpertLedger
from cocojax.comparator.hindsight import Hindsight
from cocojax.engine.lanes import in_lanes
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy
from cocojax.engine.record import named_traces
from cocojax.engine.round import Position, play_round
from cocojax.engine.schedule import Schedule
from cocojax.engine.score import Score
from cocojax.engine.tally import tally
from cocojax.engine.watch import Watch
from cocojax.geometry.convex_set import dimension_of
from cocojax.geometry.evaluation import needs_columns
from cocojax.geometry.functions import is_opaque
from cocojax.identity.code import Code
from cocojax.identity.jit import jit
from cocojax.numerics.summation import Total
from cocojax.protocols import Move, Problem
from cocojax.pytree import PyTree, bytes_of, pytree_dataclass, static, working_dtype


class Snapshot(NamedTuple):
    """What can be recorded of a round."""

    score: Score
    expert_costs: Total | None
    action: jax.Array | None
    signed: Total | None
    trace: Any


class Run(NamedTuple):
    """A run between two chunks. `moves` holds every round's if they could not be drawn again."""

    position: Position
    snapshots: Any
    moves: Move | None


class Footprint(NamedTuple):
    """What a run asks of the machine.

    Attributes:
        state_values: How many numbers the largest array of the policy's state has.
        opaque: Whether a round calls a function of the user's that must take one point at a time.
        constraints: How many a round has.
        trace: The shapes of what is traced in a round, by their names in a Dataset.
    """

    state_values: int
    bytes: int
    opaque: bool
    constraints: int
    trace: dict[str, tuple[int, ...]]


@pytree_dataclass
class Game:
    """One policy against one adversary, under one key.

    Attributes:
        code: That of the user's methods in the adversary and in the policy, from `identified`. So
            a program that takes a game is reused only while they compute the same.
        hindsight: The comparator, if a sweep knows it already.
    """

    policy: ResolvedPolicy
    adversary: ResolvedAdversary
    key: jax.Array
    schedule: Schedule
    code: tuple[Code | None, Code | None] = static()
    hindsight: Hindsight | None = None

    @property
    def problem(self) -> Problem:
        problem = self.adversary.problem(self.schedule.horizon, self.schedule.rescale)
        if self.schedule.fixed_constraints:
            problem = dataclasses.replace(problem, fixed_constraints=True)
        return self.adversary.completed(problem, self.key)

    def watch(self, problem: Problem) -> Watch:
        schedule = self.schedule
        return Watch.of(self.policy, problem, schedule.on_experts, schedule.comparator.is_on)

    @property
    def policy_axes(self) -> Run:
        """The `vmap` axes of a run over policies, which share an oblivious adversary's ledger."""
        shared: Any = None if self.adversary.responder is None else 0
        own: Any = 0
        snapshots = None if self.schedule.recorder is None else Snapshot(own, shared, own, own, own)
        return Run(Position(own, own, own, shared, own, own, signed=own), snapshots, own)

    def footprint(self, problem: Problem, move: Move) -> Footprint:
        """It is found without computing anything, from a `move` with every round's shapes."""
        run = _start.eval_shape(self)
        values = max([1, *(leaf.size for leaf in jax.tree.leaves(run.position.state))])
        # Regret's curve needs every round's cost at once.
        schedule = self.schedule
        size = dimension_of(problem.domain) if schedule.comparator.moves or is_opaque(move) else 0
        held = bytes_of(move) * (schedule.searches and schedule.recorder is not None)
        held += size * working_dtype().itemsize * schedule.comparator.moves
        opaque = any(needs_columns(function, size) for function in move)
        count = run.position.signed.value.size if run.position.signed else 1
        traces = named_traces(run.snapshots and run.snapshots.trace)
        shapes = {name: rows.shape[1:] for name, rows in traces.items()}
        return Footprint(values, bytes_of(run) + schedule.horizon * held, opaque, count, shapes)

    def start(self) -> Run:
        """The run before its first round."""
        problem, schedule = self.problem, self.schedule
        center = jnp.asarray(problem.domain.center, dtype=float)
        move = self.adversary.blank_move(problem)
        count = problem.constraint_count
        position = Position(
            state=self.policy.init(problem),
            memory=self.adversary.first_memory(problem),
            score=Score.start(),
            ledger=ExpertLedger.start(center.size) if schedule.on_experts else None,
            action_sum=Total.zeros(center.shape) if schedule.record.mean_action else None,
            log=self.watch(problem).start(*move),
            signed=Total.zeros((count,)) if count > 1 else None,
        )
        snapshots = moves = None
        if schedule.recorder is not None:
            snapshots = schedule.recorder.start(
                self._snapshot(position, center, self._traced(position))
            )
        needed = schedule.searches or schedule.record.functions
        if needed and self.adversary.responder is not None:
            moves = jax.tree.map(lambda x: jnp.zeros((schedule.horizon, *x.shape), x.dtype), move)
        return Run(position, snapshots, moves)

    def advance(self, run: Run, first: int | jax.Array, last: int | jax.Array) -> Run:
        """Play the full chunks from `first` up to, but not including, `last`."""
        size = self.schedule.chunk
        return jax.lax.fori_loop(first, last, lambda i, r: self.play_chunk(r, i * size, size), run)

    def conclude(self, run: Run) -> Run:
        """Play the rounds that follow the last full chunk."""
        left = self.schedule.horizon % self.schedule.chunk
        return self.play_chunk(run, self.schedule.horizon - left, left) if left else run

    def moves(self, run: Run) -> Move:
        """Every round's, stacked."""
        return run.moves or self.adversary.draws(self.key, self.schedule.horizon)

    def play_chunk(
        self, run: Run, first: int | jax.Array, length: int, drawn: PyTree = None
    ) -> Run:
        """Play `length` rounds from the index `first`, on their draws if those are given."""
        first, schedule = jnp.asarray(first).astype(jnp.int32), self.schedule
        if drawn is None:
            drawn = self._draws(first, length)
        play = self._play_then_count if schedule.counts_later else self._play_and_count
        position, snapshots, moves = play(run, drawn, length)
        if schedule.recorder is not None:
            snapshots = schedule.recorder.write(run.snapshots, snapshots, first)
        store = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return Run(position.settled(), snapshots, jax.tree.map(store, run.moves, moves))

    def _play_and_count(self, run: Run, drawn: PyTree, length: int) -> Run:
        """These two give the position after a chunk, with that chunk's snapshots and moves."""

        def keep(position: Position, x: jax.Array, move: Move) -> PyTree:
            return self._snapshot(position, x, self._traced(position)), run.moves and move

        position, kept = self._scan(run.position, drawn, length, keep)
        return Run(position, *kept)

    def _play_then_count(self, run: Run, drawn: Any, length: int) -> Run:
        before, adaptive = run.position, self.adversary.responder is not None
        played, (actions, moves, trace) = self._scan(
            Position(before.state, before.memory, None),
            drawn,
            length,
            lambda now, x, move: (x, move if adaptive else None, self._traced(now)),
        )
        counts = before._replace(state=None, memory=None)
        counts, so_far = tally(counts, moves or drawn, actions, self.watch(self.problem))
        position = counts._replace(state=played.state, memory=played.memory)
        return Run(position, self._snapshot(so_far, actions, trace), run.moves and moves)

    def _scan(
        self, position: Position, drawn: PyTree, length: int, keep: Callable[..., PyTree]
    ) -> tuple[Position, Any]:
        """The position after those rounds, and what `keep` takes of each."""
        # As leaves, since batching would rebuild a user's class from its own bookkeeping.
        given = self.policy, self.adversary.responder, position.log and self.watch(self.problem)
        leaves, structure = jax.tree.flatten(given)

        def step(leaves: list[jax.Array], position: Position, row: list[PyTree]) -> PyTree:
            policy, responder, watch = jax.tree.unflatten(structure, leaves)
            position, x, move = play_round(policy, position, row[0], responder, watch)
            return position, keep(position, x, move)

        ticks = None if jax.tree.leaves(drawn) else jnp.zeros(length)  # A scan needs some input.
        return self.schedule.scan(step, leaves, position, [drawn, ticks])

    def _traced(self, position: Position) -> PyTree:
        return self.schedule.record.traced(position.state, self.policy.name)

    def _snapshot(self, position: Position, x: jax.Array, trace: PyTree) -> Snapshot | None:
        if self.schedule.recorder is None:
            return None
        keep_action = self.schedule.record.actions or self.schedule.record.samples
        costs = position.ledger and position.ledger.costs
        return Snapshot(position.score, costs, x if keep_action else None, position.signed, trace)

    def _draws(self, first: jax.Array, length: int) -> PyTree:
        horizon = self.schedule.horizon
        if not self.schedule.draws_in_lanes:
            return _draws(self.adversary, self.key, first, horizon=horizon, length=length)
        leaves, structure = jax.tree.flatten(self.adversary)

        def draw(leaves: list[jax.Array], key: jax.Array, first: jax.Array) -> PyTree:
            return jax.tree.unflatten(structure, leaves).draws(key, horizon, first, length)

        return in_lanes(draw)(leaves, self.key, first)


_start = jax.jit(Game.start)


@jit("horizon", "length", inline=True)
def _draws(
    adversary: ResolvedAdversary, key: jax.Array, first: jax.Array, horizon: int, length: int
) -> PyTree:
    """Traced once for all the policies that meet an adversary."""
    return adversary.draws(key, horizon, first, length)
