"""One stack of policies against one stack of adversaries, under every seed."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from cocojax.comparator.hindsight import Hindsight
from cocojax.configuration import available_memory, loops_are_fused
from cocojax.engine.game import Game, Run
from cocojax.engine.lanes import lane_scan
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy
from cocojax.engine.schedule import Schedule
from cocojax.engine.users_code import identified
from cocojax.protocols.capabilities import Splits
from cocojax.pytree import PyTree, T, frozen_copy
from cocojax.sweeps.execution import kernels, tiling
from cocojax.sweeps.execution.comparators import Comparators
from cocojax.sweeps.execution.compiler import is_brief, sweep_options
from cocojax.sweeps.execution.devices import Placement
from cocojax.sweeps.execution.programs import Arguments, Layout, programs
from cocojax.sweeps.execution.tiling import ADVERSARY, SEED, Tile, Tiling
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.grid.stacks import Stack, batch, pairings

# A tile with more work than this, about a second's, is played in segments. That keeps the
# progress bar moving, lets Ctrl-C through, and gives a long run a place to be saved.
_SEGMENT_UPDATES = 2**30
# A round costs at least what a few hundred updates do.
_LEAST_ROUND_UPDATES = 256
# Batching doubles the time to trace and compile. That is as long as this many rounds take without
# it, counting the second number for each run that is handed to the device by itself.
_UNBATCHED_ROUNDS, _SET_UP_ROUNDS = 2**21, 1000
# On so many points, an opaque function takes long enough a round to share out among the cores.
_HEAVY_POINTS = 2**17


class Block:
    """The runs that share one compilation, cut into tiles, which are played in batches.

    Attributes:
        code: That of the user's methods in the adversaries and in the policies.
        fused: Whether one kernel plays each chunk of rounds.
        splits_runs: Whether each run is spread over the devices, in place of the tiles.
        batch_size: How many tiles one call plays, on all devices together.
        batch_bytes: About how much memory that takes on one device.
        segment_chunks: How many chunks of rounds one call plays.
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
        policy, adversary = policies.players[0], adversaries.players[0]
        problem, self._seeds = grid.problems[adversaries.indices[0]], grid.seeds.astype(np.int32)
        self.splits_runs, self.fused = bool(policy.split), grid.kernel == "fused"
        self.placement = Placement.of(policy.split) if policy.split else placement
        scoring = grid.record, comparators.choice, grid.budget
        move = adversary.blank_move(problem)
        scheduled = partial(Schedule.of, move, problem, *scoring)
        game = identified(policy, adversary, jax.random.key(0), scheduled())
        self.code, self.footprint = game.code, game.footprint(problem, move)
        state_values, run_bytes, opaque, *_ = self.footprint
        run_bytes += policies.bytes_per_variant + adversaries.bytes_per_variant
        counts = (len(policies), len(adversaries), len(grid.seeds))
        self.tiling = Tiling(counts, (1, 1, 1), ())
        all_rounds = math.prod(counts) * (problem.known_horizon + _SET_UP_ROUNDS)
        brief = is_brief(all_rounds * max(state_values, _LEAST_ROUND_UPDATES))
        small = all_rounds <= _UNBATCHED_ROUNDS and state_values <= _LEAST_ROUND_UPDATES
        one_by_one = brief and small and placement.on_cpu and loops_are_fused()
        if not (self.splits_runs or one_by_one):
            room = (placement.workers, placement.on_cpu, available_memory())
            self.tiling = tiling.choose_tiling(counts, state_values, run_bytes, *room)

        shape = self.tiling.shape
        if self.fused or not placement.on_cpu:
            chunk = kernels.longest_chunk(game, problem, shape, available_memory(), self.fused)
            self.schedule = kernels.counting_later(
                scheduled(longest_chunk=chunk), placement, self.fused
            )
        else:
            self.schedule = scheduled(shape[ADVERSARY] * shape[SEED], state_values)
            if not self.splits_runs:
                self.schedule = _in_lanes(self.schedule, self.tiling, state_values, brief)
        if self.fused:
            fusing = dataclasses.replace(game, schedule=self.schedule)
            kernels.check_fusable(fusing, state_values, placement)
        # An adaptive adversary's functions are known only within each run.
        ahead = self.schedule.searches and adversary.responder is None
        self._comparators = comparators if ahead else None
        round_updates = max(math.prod(shape) * state_values, _LEAST_ROUND_UPDATES)
        self.segment_chunks = max(1, _SEGMENT_UPDATES // (round_updates * self.schedule.chunk))

        mesh = None if self.splits_runs else placement.mesh
        tile_bytes, each = run_bytes * math.prod(shape), 1
        if not (self.in_segments or self.splits_runs):
            work = round_updates * problem.known_horizon
            each = tiling.tiles_per_call(self.tiling.size, work, tile_bytes, placement.workers)
        self.batch_size = each * (1 if mesh is None else mesh.size)
        self.batch_bytes = (tiling.PEAK_OVER_RESIDENT + each - 1) * tile_bytes
        self._layout = Layout(self.tiling.axes, policies.batched, adversaries.batched, mesh)
        many_points = Splits in policy.capabilities and state_values >= _HEAVY_POINTS
        many_sums = bool(self.tiling.axes) or opaque
        self._options = sweep_options(many_sums, many_points and opaque, brief)

    @property
    def in_segments(self) -> bool:
        return self.schedule.full_chunks > self.segment_chunks

    @property
    def signature(self) -> Hashable:
        """Equal for blocks that can share their compiled programs."""
        leaves, structure = jax.tree.flatten(self._example)
        return self._layout, self.in_segments, self._options, structure, tuple(leaves)

    def lower(self) -> list[Any]:
        """The programs that play it, traced under the caller's JAX settings.

        They are `play`, or else `start`, `advance` and `finish`. For runs that are split they are
        left to compile when called, since XLA chooses how the state lies between them.
        """
        jitted, example = programs(self._layout, self._options), self._example
        if self.splits_runs:
            return list(jitted[1:4] if self.in_segments else jitted[:1])
        if not self.in_segments:
            return [jitted.play.lower(*example)]
        run = self._placed(self.run_shapes, split=True)
        return [
            jitted.start.lower(*example),
            jitted.advance.lower(*example, run, np.zeros(2, np.int32)),
            jitted.finish.lower(*example, run),
        ]

    @functools.cached_property
    def run_shapes(self) -> Run:
        """Those of a batch's runs between two segments."""
        return programs(self._layout, ()).start.eval_shape(*self._example)

    def trial(self) -> dict[str, np.ndarray]:
        """The first batch's cost and CCV after one chunk, by its kernel and by the ordinary one."""
        tiles = list(itertools.islice(self.tiling.tiles(), self.batch_size))
        program = programs(self._layout, self._options).trial
        return self.placement.fetch(program(*self.arguments(tiles)))

    def arguments(self, tiles: Sequence[Tile]) -> Arguments:
        """The programs' first two, on the devices. A short batch repeats its last tile."""
        own = [
            self._layout.parted(self._game(tile, self._hindsight(tile)))[0]
            for tile in (tiles[min(row, len(tiles) - 1)] for row in self._own_rows)
        ]
        return self._put(jax.tree.map(lambda *rows: _stacked(rows), *own)), self._common

    def put_rows(self, batch: T) -> T:
        """Arrays with a row for each tile of a batch, on the devices."""
        rows = self._own_rows
        return self._put(jax.tree.map(lambda leaf: leaf[rows.start : rows.stop], batch))

    def runs(self, tiles: Sequence[Tile]) -> tuple[np.ndarray, np.ndarray]:
        """Which places of those tiles hold a run, and its flat index among all the sweep's."""
        starts = np.array([[members.start for members in tile] for tile in tiles])
        places = starts.T[:, :, None, None, None] + np.indices(self.tiling.shape)[:, None]
        real = (self.tiling.counts > places.T).T.all(axis=0)
        policy, adversary, seed = places[:, real]
        ours, theirs = np.array(self.policies.indices), np.array(self.adversaries.indices)
        return real, np.ravel_multi_index((ours[policy], theirs[adversary], seed), self._counts)

    @functools.cached_property
    def _example(self) -> Arguments:
        tile = next(self.tiling.tiles())
        best = self._comparators.shapes(self.tiling.batch_shape) if self._comparators else None
        own, common = self._layout.parted(self._game(tile, best))
        return self._placed(own, not self.splits_runs, self.batch_size), self._placed(common, False)

    @functools.cached_property
    def _common(self) -> PyTree:
        tile = next(self.tiling.tiles())
        game = self._game(tile, self._hindsight(tile))
        return self.placement.put(self._layout.parted(game)[1], split=False)

    @property
    def _own_rows(self) -> range:
        return range(1) if self.splits_runs else self.placement.own_rows(self.batch_size)

    def _put(self, own_rows: T) -> T:
        return self.placement.put(own_rows, split=not self.splits_runs)

    def _placed(self, tree: T, split: bool, *rows: int) -> T:
        like = partial(jax.ShapeDtypeStruct, sharding=self.placement.sharding(split))
        return jax.tree.map(lambda x: like((*rows, *x.shape), x.dtype), tree)

    def _hindsight(self, tile: Tile) -> Hindsight | None:
        """Each run's comparator, batched along the tile's axes, if those are found ahead."""
        if self._comparators is None:
            return None
        solved, batch_shape = [], self.tiling.batch_shape
        for place in np.ndindex(batch_shape):
            steps = dict(zip(self.tiling.axes, place, strict=True))
            policy, adversary, seed = (
                members[min(steps.get(axis, 0), len(members) - 1)]
                for axis, members in enumerate(tile)
            )
            budget = float(self.schedule.budget_of(self.policies.players[policy]))
            solved.append(self._comparators.get(adversary, self._seeds[seed], budget))
        return jax.tree.map(lambda *x: np.reshape(x, (*batch_shape, *x[0].shape)), *solved)

    def _game(self, tile: Tile, best: Hindsight | None) -> Game:
        policies, adversaries, seeds = zip(tile, self.tiling.shape, strict=True)
        players = self.policies.take(*policies), self.adversaries.take(*adversaries)
        keys = cast(jax.Array, batch(self._seeds, *seeds))
        return Game(*players, keys, self.schedule, self.code, best)


def blocks_of(grid: Grid, placement: Placement) -> Iterator[Block]:
    """Those that hold all its runs. Blocks against the same adversaries share their comparators."""
    policies = [v._replace(player=placement.hosting(v.player)) for v in grid.policies.variants]
    for ours, theirs in pairings(grid, policies):
        problem = grid.problems[theirs.indices[0]]
        choice = theirs.players[0].fitted(grid.comparator, problem)
        comparators = Comparators(theirs, choice, problem)
        yield from (Block(grid, stack, theirs, comparators, placement) for stack in ours)


def _in_lanes(schedule: Schedule, tiling: Tiling, state_values: int, brief: bool) -> Schedule:
    """For a tile on a CPU."""
    by_seed = tiling.axes[:1] == (SEED,) and ADVERSARY not in tiling.axes
    schedule = dataclasses.replace(schedule, scan=lane_scan, draws_in_lanes=by_seed and not brief)
    return schedule if tiling.axes else schedule.alone(state_values)


def _stacked(rows: Sequence[np.ndarray]) -> np.ndarray:
    """A lone table is not copied."""
    first = np.asarray(rows[0])
    return first[None] if len(rows) == 1 else frozen_copy(rows, first.dtype)
