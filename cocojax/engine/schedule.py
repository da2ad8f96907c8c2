"""What is counted and recorded in a run, and in what chunks, decided before anything compiles."""

import dataclasses

from cocojax.core.errors import InputError
from cocojax.core.pytree import in_working_precision, pytree_dataclass, static
from cocojax.engine.options import Options
from cocojax.engine.record import Recorder
from cocojax.engine.room import check_room
from cocojax.geometry.experts import PerExpert
from cocojax.geometry.simplex import Simplex
from cocojax.identity.sealed import class_of
from cocojax.identity.structure import is_built_in
from cocojax.protocols import Move, Problem


@pytree_dataclass
class Schedule:
    """Runs with equal schedules can share a compiled program.

    Attributes:
        recorder: It holds the rounds to record, as an array, so that other rounds do not recompile.
        options: The user's, with those rounds taken out of `record`.
        chunk: How many rounds are played between two recordings or pauses.
        mixes_experts: Whether an action is a weight on each expert.
        on_experts: Whether each expert also has its own violation, so that a ledger is kept.
        several_constraints: Whether a round on experts has more than one constraint.
        fixed_constraints: Whether the constraints were known to be fixed before any tracing.
        draws_again: Whether a curve of regret on experts comes from drawing the costs again once
            the comparator is known. Otherwise each recorded round keeps every expert's total.
    """

    recorder: Recorder | None
    options: Options
    horizon: int = static()
    chunk: int = static()
    mixes_experts: bool = static()
    on_experts: bool = static()
    several_constraints: bool = static()
    fixed_constraints: bool = static()
    draws_again: bool = static(default=False)

    @classmethod
    def of(cls, move: Move, problem: Problem, options: Options) -> "Schedule":
        """For a run whose rounds have the shapes of `move`, in chunks of one round."""
        domain, record = problem.domain, options.record
        # On a box or a ball, say, the best action is not a mixture of experts.
        mixes = isinstance(domain, Simplex) or not is_built_in(class_of(domain))
        mixes = mixes and isinstance(move[0], PerExpert)
        rows = move[1].a if mixes and isinstance(move[1], PerExpert) else None
        if record.samples and not isinstance(domain, Simplex):
            raise InputError(
                "Record(samples=True) draws experts, so the domain must be a Simplex. "
                "Use Record(actions=True) instead."
            )
        schedule = cls(
            recorder=None,
            options=in_working_precision(
                options.recording(dataclasses.replace(record, rounds=None))
            ),
            horizon=problem.known_horizon,
            chunk=1,
            mixes_experts=mixes,
            on_experts=rows is not None,
            several_constraints=rows is not None and rows.size > rows.shape[-1],
            fixed_constraints=problem.fixed_constraints is True,
        )
        check_room(move, problem, options, schedule.searches)
        if (rounds := record.chosen_rounds(problem.known_horizon)) is None:
            return schedule
        return dataclasses.replace(schedule, recorder=Recorder(rounds, window=1))

    def in_chunks(self, longest: int) -> "Schedule":
        """The same schedule, with chunks no longer than that."""
        chunk = divisor_near(self.horizon, longest)
        recorder = self.recorder and self.recorder.for_chunks(chunk)
        return dataclasses.replace(self, chunk=chunk, recorder=recorder)

    @property
    def full_chunks(self) -> int:
        return self.horizon // self.chunk

    @property
    def searches(self) -> bool:
        """Whether the comparator needs all the rounds' functions, and not only a ledger."""
        comparator = self.options.comparator
        by_ledger = self.on_experts and comparator.is_usual and not self.several_constraints
        return comparator.is_on and not by_ledger


def divisor_near(count: int, most: int) -> int:
    """A size of up to `most`, which divides `count` if it can: a remainder needs a second loop."""
    most = min(most, count)
    return next((n for n in range(most, most // 4, -1) if count % n == 0), most)
