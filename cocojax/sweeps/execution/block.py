"""One stack of policies against one stack of adversaries, under every seed, cut into tiles."""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from cocojax.backends.interface import Backend
from cocojax.backends.xla.compiler import is_brief
from cocojax.configuration import available_memory
from cocojax.engine.planning import Plan
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy
from cocojax.pytree import working_dtype
from cocojax.sweeps.execution import tiling
from cocojax.sweeps.execution.comparators import Comparators
from cocojax.sweeps.execution.devices import Placement
from cocojax.sweeps.execution.tiling import ADVERSARY, POLICY, SEED, Tile, Tiling
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.grid.stacks import Stack, pairings

# Work is counted in updates: one entry of a policy's state, in one round.
# A tile with more than this, about a second's work, is played in segments. That keeps the progress
# bar moving, lets Ctrl-C through, and gives a long run a place to be saved.
_SEGMENT_UPDATES = 2**30
# A gradient takes about as long as so many runs.
_GRADIENT_PASSES = 5


class Block:
    """The runs that share one compiled program. They are cut into tiles, and played in batches.

    Attributes:
        plan: What one of its runs needs.
        game: One of its runs, with the back end and the schedule that all of them use.
        comparators: Those that are found before the runs are played, if any are.
        slopes: The derivatives that each run gives.
        splits_runs: Whether each run is spread over the devices, in place of the tiles.
        batch_size: How many tiles one call plays, on all devices together.
        batch_bytes: About how much memory that takes on one device.
    """

    def __init__(
        self,
        grid: Grid,
        policies: Stack[ResolvedPolicy],
        adversaries: Stack[ResolvedAdversary],
        comparators: Comparators,
        placement: Placement,
    ) -> None:
        self.policies, self.adversaries, self._counts = policies, adversaries, grid.counts
        self.seeds = grid.seeds.astype(np.int32)
        policy, adversary = policies.players[0], adversaries.players[0]
        problem = grid.problems[adversaries.indices[0]]
        options = dataclasses.replace(grid.options, comparator=comparators.choice)
        self.plan = Plan.of(policy, adversary, jax.random.key(0), problem, options)
        self.splits_runs = bool(policy.split)
        self.placement = Placement.of(policy.split) if policy.split else placement

        self.slopes = grid.gradients.slopes(
            [grid.policies.variants[index] for index in policies.indices],
            [grid.adversaries.variants[index] for index in adversaries.indices],
            policy,
            problem.known_horizon,
        )
        self._differentiates = any(slope.leaf is not None for slope in self.slopes)

        work, counts = self.plan.work, (len(policies), len(adversaries), len(grid.seeds))
        own_bytes = self.plan.run_bytes + self._gradient_bytes()
        run_bytes = own_bytes + policies.bytes_per_variant + adversaries.bytes_per_variant
        rounds = math.prod(counts) * (work.horizon + tiling.SET_UP_ROUNDS)
        brief = is_brief(rounds * max(work.state_values, tiling.LEAST_ROUND_UPDATES))
        unbatched = brief and placement.on_cpu and tiling.is_small(rounds, work.state_values)
        self.tiling = Tiling(counts, (1, 1, 1), ())
        if not (self.splits_runs or unbatched):
            room = (placement.workers, placement.on_cpu, available_memory())
            self.tiling = tiling.choose_tiling(counts, work.state_values, run_bytes, *room)

        shape, axes = self.tiling.shape, self.tiling.axes
        self.work = work._replace(
            device=placement.devices[0],
            in_sweep=True,
            tiles=self.tiling.size,
            runs=math.prod(shape),
            streams=shape[ADVERSARY] * shape[SEED],
            by_seed=axes[:1] == (SEED,) and ADVERSARY not in axes and not self._differentiates,
            transformed=self._differentiates,
            brief=brief,
        )
        self.game = self.plan.game_for(self.work)
        ahead = self.game.searches_ahead and not self._moves_the_comparator()
        self.comparators = comparators if ahead else None

        self._round_updates = max(self.work.runs * work.state_values, tiling.LEAST_ROUND_UPDATES)
        self.mesh = None if self.splits_runs else placement.mesh
        held, each = own_bytes * self.work.runs, 1
        held += policies.bytes_per_variant * shape[POLICY]
        held += adversaries.bytes_per_variant * shape[ADVERSARY]
        if not (self.in_segments or self.splits_runs):
            updates = self._round_updates * work.horizon * (_GRADIENT_PASSES if self.slopes else 1)
            each = tiling.tiles_per_call(self.tiling.size, updates, held, placement.workers)
        self.batch_size = each * (1 if self.mesh is None else self.mesh.size)
        self.batch_bytes = (
            tiling.PEAK_OVER_RESIDENT * run_bytes * self.work.runs + (each - 1) * held
        )

    @property
    def segment_chunks(self) -> int:
        """How many chunks of rounds one call plays."""
        return max(1, _SEGMENT_UPDATES // (self._round_updates * self.game.schedule.chunk))

    def keep_chunks(self, chunk: int) -> None:
        """Play in chunks of that length, as the back end did that paused some of these runs."""
        self.game = dataclasses.replace(self.game, schedule=self.game.schedule.in_chunks(chunk))

    @property
    def in_segments(self) -> bool:
        """A run that is differentiated cannot pause."""
        return self.game.schedule.full_chunks > self.segment_chunks and not self.slopes

    def _gradient_bytes(self) -> int:
        """About what a run's derivatives take, with its checkpoints and one chunk's states."""
        work = self.plan.work
        states = math.isqrt(work.horizon) + Backend().longest_chunk(work)
        values = sum(math.prod(slope.shape) for slope in self.slopes)
        return (
            values + self._differentiates * states * work.state_values
        ) * working_dtype().itemsize

    def _moves_the_comparator(self) -> bool:
        """Whether a gradient of regret may need the comparator's, which is then not found ahead."""
        policy = self.policies.players[0]
        own = len(jax.tree.leaves(policy))
        return any(
            slope.leaf >= own or not policy.is_built_in or slope.variable.endswith("budget")
            for slope in self.slopes
            if slope.score == "regret" and slope.leaf is not None
        )

    def runs(self, tiles: Sequence[Tile]) -> tuple[np.ndarray, np.ndarray]:
        """Which places of those tiles hold a run, and each run's flat index in the whole sweep."""
        starts = np.array([[members.start for members in tile] for tile in tiles])
        places = starts.T[:, :, None, None, None] + np.indices(self.tiling.shape)[:, None]
        real = (self.tiling.counts > places.T).T.all(axis=0)
        policy, adversary, seed = places[:, real]
        ours, theirs = np.array(self.policies.indices), np.array(self.adversaries.indices)
        return real, np.ravel_multi_index((ours[policy], theirs[adversary], seed), self._counts)


def blocks_of(grid: Grid, placement: Placement) -> Iterator[Block]:
    """The blocks of a grid. Those that meet the same adversaries share their comparators."""
    policies = [v._replace(player=placement.hosting(v.player)) for v in grid.policies.variants]
    for ours, theirs in pairings(grid, policies):
        problem = grid.problems[theirs.indices[0]]
        choice = theirs.players[0].fitted(grid.options.comparator, problem)
        comparators = Comparators(theirs, choice, problem)
        yield from (Block(grid, stack, theirs, comparators, placement) for stack in ours)
