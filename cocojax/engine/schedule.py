"""How a run is played and what is kept of it, settled before anything is compiled."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cocojax.comparator.choice import Comparator
from cocojax.configuration import default_platform, loops_are_fused
from cocojax.engine.lanes import lean_scan
from cocojax.engine.packing import packed_scan
from cocojax.engine.players import ResolvedPolicy
from cocojax.engine.record import Record, Recorder
from cocojax.engine.room import check_room
from cocojax.errors import InputError
from cocojax.geometry.experts import PerExpert
from cocojax.geometry.simplex import Simplex
from cocojax.identity.sealed import class_of
from cocojax.identity.structure import is_built_in
from cocojax.protocols import Move, Problem
from cocojax.pytree import Scalar, in_working_precision, pytree_dataclass, static
from cocojax.validation import NON_NEGATIVE, checked_number

# A chunk is long enough to spread the outer loop's cost, and its draws fit in cache.
_CHUNK_ROUNDS = 256
_CHUNK_VALUES = 2**17
# A gradient keeps the policy's state for each round of a chunk.
_CHUNK_STATE_VALUES = 2**22
# Packing pays for its compilation on a run so long, if its dispatches outweigh its arithmetic.
_PACKED_ROUNDS, _PACKED_VALUES = 10**5, 256


@pytree_dataclass
class Schedule:
    """Equal schedules share a compilation.

    Attributes:
        recorder: It has the rounds of `record`.
        budget: The comparator's, if it is not the policy's own.
        mixes_experts: Whether an action is a weight on each of them.
        on_experts: Whether each also has its own violation, so that a ledger is kept.
        several_constraints: Whether it then has more than one.
        fixed_constraints: Whether that was known before the adversary was traced.
        draws_in_lanes: Whether to draw with the seeds on the last axis, as `scan` will read them.
        counts_later: Whether the scan holds the players alone, and the engine counts after it.
    """

    recorder: Recorder | None
    budget: Scalar | None
    comparator: Comparator
    record: Record = static()
    horizon: int = static()
    chunk: int = static()
    rescale: bool = static()
    mixes_experts: bool = static()
    on_experts: bool = static()
    several_constraints: bool = static()
    fixed_constraints: bool = static()
    scan: Callable[..., Any] = static(default=lean_scan)
    draws_in_lanes: bool = static(default=False)
    counts_later: bool = static(default=False)

    @classmethod
    def of(
        cls,
        move: Move,
        problem: Problem,
        record: Record,
        comparator: Comparator,
        budget: Scalar | None,
        instances: int = 1,
        state_values: int = 1,
        longest_chunk: int | None = None,
    ) -> "Schedule":
        """That of a run with rounds like `move`, in a program with `instances` series of draws."""
        domain = problem.domain
        # On a box or a ball, say, the best action is no mixture of experts.
        mixes = isinstance(domain, Simplex) or not is_built_in(class_of(domain))
        mixes = mixes and isinstance(move[0], PerExpert)
        rows = move[1].a if mixes and isinstance(move[1], PerExpert) else None
        budget = comparator.budget(None if budget is None else checked_budget(budget))
        if record.samples and not isinstance(domain, Simplex):
            raise InputError(
                "samples draws experts, so it needs a Simplex. Record actions instead."
            )
        values = instances * max(sum(leaf.size for leaf in jax.tree.leaves(move)), 1)
        fitting = min(_CHUNK_VALUES // values, _CHUNK_STATE_VALUES // state_values)
        longest_chunk = longest_chunk or int(np.clip(fitting, 1, _CHUNK_ROUNDS))
        chunk = divisor_near(problem.known_horizon, longest_chunk)
        schedule = cls(
            recorder=None,
            budget=in_working_precision(budget),
            record=dataclasses.replace(record, rounds=None),
            horizon=problem.known_horizon,
            chunk=chunk,
            rescale=problem.rescale,
            comparator=in_working_precision(comparator),
            mixes_experts=mixes,
            on_experts=rows is not None,
            several_constraints=rows is not None and rows.size > rows.shape[-1],
            fixed_constraints=problem.fixed_constraints is True,
        )
        check_room(move, problem, record, comparator, schedule.searches)
        if (rounds := record.chosen_rounds(problem.known_horizon)) is None:
            return schedule
        return dataclasses.replace(schedule, recorder=Recorder.of(rounds, chunk))

    def alone(self, state_values: int) -> "Schedule":
        """That of a run which is neither batched nor differentiated."""
        dispatched = default_platform() == "cpu" and not loops_are_fused()
        packs = dispatched and self.horizon >= _PACKED_ROUNDS and state_values <= _PACKED_VALUES
        return dataclasses.replace(self, scan=packed_scan) if packs else self

    def budget_of(self, policy: ResolvedPolicy) -> Scalar:
        """The total violation allowed to its comparator."""
        return policy.budget if self.budget is None else self.budget

    @property
    def full_chunks(self) -> int:
        return self.horizon // self.chunk

    @property
    def searches(self) -> bool:
        """Whether the comparator needs all the rounds' functions, and not only a ledger."""
        by_ledger = self.on_experts and self.comparator.is_usual and not self.several_constraints
        return self.comparator.is_on and not by_ledger


def divisor_near(count: int, most: int) -> int:
    """A size of up to `most`, which divides `count` if it can: a remainder needs a second loop."""
    most = min(most, count)
    return next((n for n in range(most, most // 4, -1) if count % n == 0), most)


def checked_budget(budget: Scalar) -> Scalar:
    """One for the comparator."""
    if np.ndim(budget):
        raise InputError("budget must be a single number. To try several, use sweep's axes.")
    return checked_number("budget", budget, NON_NEGATIVE)
