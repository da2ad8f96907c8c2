"""One stack of policies against one stack of adversaries, under every seed, cut into tiles."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from cocojax.backends import REFERENCE
from cocojax.core.pytree import working_dtype
from cocojax.engine.game import Game
from cocojax.engine.planning import Plan
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy
from cocojax.runtime.configuration import available_memory
from cocojax.sweeps.execution import tiling
from cocojax.sweeps.execution.comparators import Comparators
from cocojax.sweeps.execution.devices import Placement
from cocojax.sweeps.execution.tiling import ADVERSARY, POLICY, SEED, Tiling
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.grid.stacks import Stack, pairings, sampled_pairs

# Work is counted in updates: one entry of a policy's state, in one round.
# A tile with more updates than this, about a second's work, is played in segments. That keeps the
# progress bar moving, lets Ctrl-C through, and gives a long run a point at which to be saved.
_SEGMENT_UPDATES = 2**30
# A busy GPU does about 64 times as many updates in that second, though a small round is no quicker.
_GPU_SPEED_UP = 64
# A gradient takes about as long as five runs.
_GRADIENT_PASSES = 5
# A study that may be repeated with more seeds tiles 16 to 128 seeds alike, to share one program.
_SEEDS_ALIKE = range(16, 129)


class Members(NamedTuple):
    """Which members of two stacks play, and at which of the grid's seeds.

    Attributes:
        paired: Whether each policy meets only the adversary beside it, as where samples move both.
            The pairs then lie along the adversaries' axis.
    """

    policies: np.ndarray
    adversaries: np.ndarray
    seeds: np.ndarray
    paired: bool = False

    @property
    def counts(self) -> tuple[int, int, int]:
        return 1 if self.paired else len(self.policies), len(self.adversaries), len(self.seeds)

    @property
    def policy_axis(self) -> int:
        return ADVERSARY if self.paired else POLICY

    def at(self, positions: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The policies, adversaries and seeds at those positions, clipped to each axis."""
        along = positions[self.policy_axis], positions[ADVERSARY], positions[SEED]
        return [own.take(where, mode="clip") for own, where in zip(self[:3], along, strict=True)]

    def parts(self, stored: Sequence[np.ndarray]) -> Iterator["Members"]:
        """Split into up to four boxes, one of which has exactly the `stored` members and seeds."""
        ours, theirs, seeds = stored
        if self.paired:
            ours = theirs = ours & theirs
        each: list[Any] = [(~ours, ~ours if self.paired else ..., ...)]
        each += [] if self.paired else [(ours, ~theirs, ...)]
        for chosen in (*each, (ours, theirs, ~seeds), (ours, theirs, seeds)):
            policies, adversaries, kept = (x[i] for x, i in zip(self[:3], chosen, strict=True))
            if len(policies) and len(adversaries) and len(kept):
                yield Members(policies, adversaries, kept, self.paired)


class Block:
    """The runs that share one compiled program. They are cut into tiles, and played in batches.

    Attributes:
        members: Which members of the two stacks it plays.
        plan: The sizes and needs of one run.
        comparators: The comparators, if they are found before the runs are played.
        derivatives: The derivatives that each run gives.
        splits_runs: Whether each run is sharded over the devices. Otherwise the tiles are.
    """

    def __init__(
        self,
        grid: Grid,
        policies: Stack[ResolvedPolicy],
        adversaries: Stack[ResolvedAdversary],
        comparators: Comparators,
        placement: Placement,
        members: Members,
        repeated: bool,
    ) -> None:
        self._arguments = grid, policies, adversaries, comparators, placement
        self.grid, self.policies, self.adversaries = grid, policies, adversaries
        self.members, self._repeated = members, repeated
        policy, adversary = policies.player, adversaries.player
        problem = grid.problem_of(adversaries.families[0])
        options = dataclasses.replace(grid.options, comparator=comparators.choice)
        self.plan = Plan.of(policy, adversary, jax.random.key(0), problem, options)
        self.splits_runs = bool(policy.split)
        self.placement = Placement.of(policy.split) if policy.split else placement

        self.derivatives = grid.gradients.derivatives(
            [grid.unprepared(family) for family in policies.families],
            adversaries.families,
            policy,
            problem.known_horizon,
        )
        self._differentiates = any(each.leaf is not None for each in self.derivatives)

        work, counts = self.plan.work, members.counts
        if repeated and placement.on_cpu and counts[SEED] in _SEEDS_ALIKE:
            counts = (counts[POLICY], counts[ADVERSARY], _SEEDS_ALIKE.start)
        own_bytes = self.plan.run_bytes + self._gradient_bytes()
        run_bytes = own_bytes + policies.bytes_per_variant + adversaries.bytes_per_variant
        chosen = Tiling(counts, (1, 1, 1), ())
        if not self.splits_runs:
            room = (placement.workers, placement.on_cpu, available_memory())
            chosen = tiling.choose_tiling(counts, work.state_values, run_bytes, *room)
        self.tiling = chosen._replace(counts=members.counts)

        shape = self.tiling.shape
        self.work = work._replace(
            device=placement.devices[0],
            in_sweep=True,
            tiles=chosen.size,
            runs=math.prod(shape),
            streams=shape[ADVERSARY] * shape[SEED],
            transformed=self._differentiates,
        )
        ahead = self.plan.game.searches_ahead and not self._moves_the_comparator()
        self.comparators = comparators if ahead else None

        updates = self.work.runs * work.state_values // (1 if placement.on_cpu else _GPU_SPEED_UP)
        self._round_updates = max(updates, tiling.LEAST_ROUND_UPDATES)
        self.mesh = None if self.splits_runs else placement.mesh
        self._workers, self._peak_bytes = placement.workers, tiling.PEAK_OVER_RESIDENT * run_bytes
        self._tile_bytes = (
            own_bytes * self.work.runs
            + policies.bytes_per_variant * shape[members.policy_axis]
            + adversaries.bytes_per_variant * shape[ADVERSARY]
        )

    @functools.cached_property
    def game(self) -> Game:
        """One of its runs, with the back end and the schedule that all of them use.

        To choose the back end takes a trace of a round, which a block of stored runs never needs.
        """
        return self.plan.game_for(self.work)

    @property
    def batch_size(self) -> int:
        """How many tiles one call plays, on all devices together."""
        return self._tiles_per_call * (1 if self.mesh is None else self.mesh.size)

    @property
    def batch_bytes(self) -> int:
        """About how much memory a call takes on one device."""
        held = self._peak_bytes * self.work.runs + (self._tiles_per_call - 1) * self._tile_bytes
        return held + self.game.backend.working_bytes(self.work, self.game.schedule.chunk)

    @functools.cached_property
    def _tiles_per_call(self) -> int:
        if self.in_segments or self.splits_runs:
            return 1
        work, passes = self.work, _GRADIENT_PASSES if self.derivatives else 1
        updates = self._round_updates * work.horizon * passes
        is_quick = self.game.backend.kernel == "fused" and not self.game.schedule.searches
        is_quick &= work.on_cpu and self.mesh is None
        return tiling.tiles_per_call(work.tiles, updates, self._tile_bytes, self._workers, is_quick)

    @property
    def segment_chunks(self) -> int:
        """How many chunks of rounds one call plays."""
        return max(1, _SEGMENT_UPDATES // (self._round_updates * self.game.schedule.chunk))

    def keep_chunks(self, chunk: int) -> None:
        """Use the chunk length with which some of these runs were paused, to resume them."""
        self.game = dataclasses.replace(self.game, schedule=self.game.schedule.in_chunks(chunk))

    @property
    def in_segments(self) -> bool:
        """Whether the runs are long enough to pause. A differentiated run cannot pause."""
        return self.game.schedule.full_chunks > self.segment_chunks and not self.derivatives

    def _gradient_bytes(self) -> int:
        """The approximate memory of a run's derivatives, checkpoints and one chunk's states."""
        work = self.plan.work
        states = math.isqrt(work.horizon) + REFERENCE.longest_chunk(work)
        values = sum(math.prod(each.shape) for each in self.derivatives)
        return (
            values + self._differentiates * states * work.state_values
        ) * working_dtype().itemsize

    def _moves_the_comparator(self) -> bool:
        """Whether a gradient of regret may pass through the comparator, found then in the run."""
        policy = self.policies.player
        own = len(jax.tree.leaves(policy))
        return any(
            each.leaf >= own or not policy.is_built_in or each.field.endswith("budget")
            for each in self.derivatives
            if each.score == "regret" and each.leaf is not None
        )

    def runs(self, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the tiles' slots that are not padding, and those runs' numbers in the sweep."""
        ours, theirs, seeds = self.tiling.positions(tiles)
        places = ours[:, :, None, None], theirs[:, None, :, None], seeds[:, None, None, :]
        inside = [place < count for place, count in zip(places, self.tiling.counts, strict=True)]
        real = inside[POLICY] & inside[ADVERSARY] & inside[SEED]
        policy, adversary, seed = self.members.at(places)
        variants = self.policies.indices[policy], self.adversaries.indices[adversary], seed
        runs = np.ravel_multi_index(variants, self.grid.layout.counts)
        return real, np.broadcast_to(runs, real.shape)[real]

    def parts(self, stored: Sequence[np.ndarray]) -> list["Block"]:
        """Split the block so that no tile mixes an earlier study's runs with new ones.

        `stored` marks the variants of policies and of adversaries, and the seeds, of that study.
        """
        policies, adversaries, seeds = self.members[:3]
        places = self.policies.indices[policies], self.adversaries.indices[adversaries], seeds
        parts = list(self.members.parts([x[own] for x, own in zip(stored, places, strict=True)]))
        if len(parts) == 1:
            return [self]
        return [Block(*self._arguments, members, self._repeated) for members in parts]


def blocks_of(grid: Grid, placement: Placement, repeated: bool = False) -> Iterator[Block]:
    """The blocks of a grid. Blocks with the same adversaries share their comparators.

    If the study may be `repeated` with more seeds, their programs will serve for that too.
    """
    policies = [each._replace(player=placement.hosting(each.player)) for each in grid.policies]
    seeds = np.arange(len(grid.seeds))
    for our_stacks, theirs in pairings(grid, policies):
        problem = grid.problem_of(theirs.families[0])
        choice = theirs.player.fitted(grid.options.comparator, problem)
        comparators = Comparators(theirs, choice, problem)
        for ours in our_stacks:
            pairs = sampled_pairs(grid.layout, ours, theirs)
            our_members, their_members = pairs or (np.arange(len(ours)), np.arange(len(theirs)))
            if len(our_members):
                members = Members(our_members, their_members, seeds, paired=pairs is not None)
                yield Block(grid, ours, theirs, comparators, placement, members, repeated)
