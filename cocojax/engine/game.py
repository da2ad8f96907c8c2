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

from cocojax.analysis.best_expert import ExpertLedger
from cocojax.engine.lanes import plain_scan
from cocojax.engine.record import Recorder
from cocojax.engine.score import Score
from cocojax.kernels.summation import Total
from cocojax.protocols import Policy, Problem, is_adaptive
from cocojax.pytree import pytree_dataclass, static

_ADVERSARY_STREAM, _SAMPLING_STREAM = 0, 1


class Position(NamedTuple):
    """Everything that changes from round to round."""

    state: Any
    memory: Any
    score: Score
    ledger: ExpertLedger
    action_sum: Total | None


class Snapshot(NamedTuple):
    """What can be recorded of a round."""

    score: Score
    expert_costs: Total
    action: jax.Array | None


class Run(NamedTuple):
    """A run between two chunks."""

    position: Position
    snapshots: Snapshot | None


@pytree_dataclass
class Schedule:
    """How a run is played and what is kept of it."""

    recorder: Recorder | None
    horizon: int = static()
    chunk: int = static()
    rescale: bool = static()
    actions: bool = static()
    samples: bool = static()
    mean_action: bool = static()
    scan: Callable[..., Any] = static(default=plain_scan)

    @property
    def full_chunks(self) -> int:
        return self.horizon // self.chunk


@pytree_dataclass
class Game:
    """One policy against one adversary, under one key."""

    policy: Policy
    adversary: Any
    key: jax.Array
    schedule: Schedule

    @property
    def problem(self) -> Problem:
        return pose(self.adversary, self.schedule.horizon, self.schedule.rescale)

    @property
    def policy_axes(self) -> Any:
        """The `vmap` axes of a run over policies, which share an oblivious adversary's ledger."""
        shared: Any = 0 if is_adaptive(self.adversary) else None
        own: Any = 0
        snapshots = None if self.schedule.recorder is None else Snapshot(own, shared, own)
        return Run(Position(own, own, own, shared, own), snapshots)

    def start(self) -> Run:
        """The run before its first round."""
        problem, schedule = self.problem, self.schedule
        center = problem.domain.center
        position = Position(
            state=self.policy.init(problem),
            memory=self.adversary.init(problem) if is_adaptive(self.adversary) else None,
            score=Score.start(),
            ledger=ExpertLedger.start(center.size),
            action_sum=Total.zeros(center.shape) if schedule.mean_action else None,
        )
        if schedule.recorder is None:
            return Run(position, None)
        return Run(position, schedule.recorder.start(_snapshot(schedule, position, center)))

    def advance(self, run: Run, first: Any, last: Any) -> Run:
        """Play the full chunks from `first` up to, but not including, `last`."""
        size = self.schedule.chunk
        return jax.lax.fori_loop(first, last, lambda i, run: self._play(run, i * size, size), run)

    def conclude(self, run: Run) -> Run:
        """Play the rounds that follow the last full chunk."""
        left = self.schedule.horizon % self.schedule.chunk
        return self._play(run, self.schedule.horizon - left, left) if left else run

    def sampling_keys(self, indices: jax.Array) -> jax.Array:
        return _round_keys(self.key, _SAMPLING_STREAM, indices)

    def _play(self, run: Run, first_index: Any, length: int) -> Run:
        first_index = jnp.asarray(first_index).astype(jnp.int32)
        indices = first_index + jnp.arange(length, dtype=jnp.int32)
        draws = jax.vmap(self.adversary.draw)(
            _round_keys(self.key, _ADVERSARY_STREAM, indices), indices
        )
        players = (self.policy, self.adversary if is_adaptive(self.adversary) else None)
        step = partial(_round, self.schedule)
        position, snapshots = self.schedule.scan(step, players, run.position, draws)
        position = position._replace(score=position.score.settled())
        if self.schedule.recorder is None:
            return Run(position, None)
        return Run(position, self.schedule.recorder.write(run.snapshots, snapshots, first_index))


def pose(adversary: Any, horizon: int, rescale: bool) -> Problem:
    """The adversary's problem, as the policy is to see it."""
    problem = adversary.problem(horizon)
    return dataclasses.replace(problem, rescale=True) if rescale else problem


def _round(
    schedule: Schedule, players: tuple[Policy, Any], position: Position, drawn: Any
) -> tuple[Position, Snapshot | None]:
    policy, responder = players
    x = policy.act(position.state)
    if responder is None:
        memory, (f, g) = None, drawn
    else:
        memory, f, g = responder.respond(position.memory, drawn, x)
    position = Position(
        state=policy.update(position.state, f, g),
        memory=memory,
        score=position.score.add(f, g, x),
        ledger=position.ledger.add(f, g),
        action_sum=None if position.action_sum is None else position.action_sum.plus(x),
    )
    return position, None if schedule.recorder is None else _snapshot(schedule, position, x)


def _snapshot(schedule: Schedule, position: Position, x: jax.Array) -> Snapshot:
    keep_action = schedule.actions or schedule.samples
    return Snapshot(position.score, position.ledger.costs, x if keep_action else None)


def _round_keys(key: jax.Array, stream: int, indices: jax.Array) -> jax.Array:
    """Keys that depend on the run's key and the round alone, and so not on the chunking."""
    return jax.vmap(partial(jax.random.fold_in, jax.random.fold_in(key, stream)))(indices)
