"""One stack of policies against one stack of adversaries, under every seed."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from cocojax.analysis.hindsight import Hindsight
from cocojax.configuration import available_memory
from cocojax.engine.game import Game, first_move
from cocojax.engine.lanes import lane_scan
from cocojax.engine.preparation import footprint, plan
from cocojax.engine.record import Record
from cocojax.geometry.functions import Custom
from cocojax.policies import CoverHedge
from cocojax.protocols import Problem, budget_of, is_adaptive
from cocojax.sweeps.comparators import Comparators
from cocojax.sweeps.compiler import sweep_options
from cocojax.sweeps.devices import Placement
from cocojax.sweeps.programs import Layout, programs
from cocojax.sweeps.stacks import Stack, batch
from cocojax.sweeps.tiling import (
    ADVERSARY,
    PEAK_OVER_RESIDENT,
    SEED,
    Tile,
    Tiling,
    choose_tiling,
    tiles_per_call,
)

# A tile with more work than this, about a second's, is played in segments. That keeps the
# progress bar moving, lets Ctrl-C through, and gives a long run a place to be saved.
_SEGMENT_UPDATES = 2**30
# A round costs at least what a few hundred updates do.
_LEAST_ROUND_UPDATES = 256
# On a cover this large, a user's function takes long enough a round to share out among the cores.
_HEAVY_POINTS = 2**17


class Block:
    """The runs that share one compilation, cut into tiles, which are played in batches.

    Attributes:
        splits_runs: Whether each run is spread over the devices, in place of the tiles.
        batch_size: How many tiles one call plays, on all devices together.
        batch_bytes: About how much memory that takes on one device.
        segment_chunks: How many chunks of rounds one call plays.
    """

    def __init__(
        self,
        policies: Stack,
        adversaries: Stack,
        seeds: np.ndarray,
        problem: Problem,
        record: Record | None,
        comparators: Comparators | None,
        budget: float | None,
        placement: Placement,
    ) -> None:
        self.policies, self.adversaries, self._seeds = policies, adversaries, seeds.astype(np.int32)
        policy, adversary = policies.players[0], adversaries.players[0]
        split = policy.split if isinstance(policy, CoverHedge) else ()
        self.splits_runs, self.placement = bool(split), Placement.of(split) if split else placement
        planned = partial(plan, adversary, problem, record, comparators is not None, budget)
        move = first_move.eval_shape(adversary, problem)
        has_custom, schedule = _has_custom(move), planned()
        state_values, run_bytes = footprint(Game(policy, adversary, jax.random.key(0), schedule))
        run_bytes += policies.bytes_per_variant + adversaries.bytes_per_variant
        if schedule.searches and schedule.recorder is not None:  # Regret's curve needs every cost.
            run_bytes += problem.horizon * sum(
                x.size * x.dtype.itemsize for x in jax.tree.leaves(move)
            )
        counts = (len(policies), len(adversaries), len(seeds))
        self.tiling = Tiling(counts, (1, 1, 1), ())
        if not self.splits_runs:
            room = (placement.workers, placement.on_cpu, available_memory())
            self.tiling = choose_tiling(counts, state_values, run_bytes, *room)

        shape = self.tiling.shape
        self.schedule = planned(shape[ADVERSARY] * shape[SEED], state_values)
        # An adaptive adversary's functions are known only within each run.
        ahead = self.schedule.searches and not is_adaptive(adversary)
        self._comparators = comparators if ahead else None
        if placement.on_cpu and not self.splits_runs:
            self.schedule = dataclasses.replace(self.schedule, scan=lane_scan)
        round_updates = max(math.prod(shape) * state_values, _LEAST_ROUND_UPDATES)
        self.segment_chunks = max(1, _SEGMENT_UPDATES // (round_updates * self.schedule.chunk))

        mesh, tile_bytes = (
            None if self.splits_runs else placement.mesh,
            run_bytes * math.prod(shape),
        )
        each = 1
        if not (self.in_segments or self.splits_runs):
            work = round_updates * problem.horizon
            each = tiles_per_call(self.tiling.size, work, tile_bytes, placement.workers)
        self.batch_size = each * (1 if mesh is None else mesh.size)
        self.batch_bytes = (PEAK_OVER_RESIDENT + each - 1) * tile_bytes
        self._layout = Layout(self.tiling.axes, policies.batched, adversaries.batched, mesh)
        self._many_sums = bool(self.tiling.axes) or has_custom
        large_cover = isinstance(policy, CoverHedge) and state_values >= _HEAVY_POINTS
        self._heavy_rounds = has_custom and large_cover

    @property
    def in_segments(self) -> bool:
        return self.schedule.full_chunks > self.segment_chunks

    @property
    def signature(self) -> Hashable:
        """Equal for blocks that can share their compiled programs."""
        leaves, structure = jax.tree.flatten(self._example)
        return self._layout, self.in_segments, structure, tuple(leaves)

    def lower(self) -> list[Any]:
        """The programs that play it, traced under the caller's JAX settings.

        They are `play`, or else `start`, `advance` and `finish`. For runs that are split they are
        left to compile when called, since XLA chooses how the state lies between them.
        """
        options = sweep_options(self._many_sums, self._heavy_rounds)
        jitted, example = programs(self._layout, options), self._example
        if self.splits_runs:
            return list(jitted[1:] if self.in_segments else jitted[:1])
        if not self.in_segments:
            return [jitted.play.lower(*example)]
        run = self._placed(self.run_shapes, split=True)
        return [
            jitted.start.lower(*example),
            jitted.advance.lower(*example, run, np.zeros(2, np.int32)),
            jitted.finish.lower(*example, run),
        ]

    @functools.cached_property
    def run_shapes(self) -> Any:
        """Those of a batch's runs between two segments."""
        return programs(self._layout, ()).start.eval_shape(*self._example)

    def arguments(self, tiles: Sequence[Tile]) -> tuple[Any, Any]:
        """The programs' first two, on the devices. A short batch repeats its last tile."""
        own = [
            self._layout.parted(self._game(tiles[min(row, len(tiles) - 1)], self._hindsight))[0]
            for row in self._own_rows
        ]
        return self._put(jax.tree.map(lambda *rows: _stacked(rows), *own)), self._common

    def put_rows(self, batch: Any) -> Any:
        """Arrays with a row for each tile of a batch, on the devices."""
        rows = self._own_rows
        return self._put(jax.tree.map(lambda leaf: leaf[rows.start : rows.stop], batch))

    def runs(self, tiles: Sequence[Tile], counts: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Which places of those tiles hold a run, and its flat index among all the sweep's."""
        starts = np.array([[members.start for members in tile] for tile in tiles])
        places = starts.T[:, :, None, None, None] + np.indices(self.tiling.shape)[:, None]
        real = (self.tiling.counts > places.T).T.all(axis=0)
        policy, adversary, seed = places[:, real]
        variants = (
            np.take(self.policies.indices, policy),
            np.take(self.adversaries.indices, adversary),
        )
        return real, np.ravel_multi_index((*variants, seed), counts)

    @functools.cached_property
    def _example(self) -> tuple[Any, Any]:
        def shapes(comparators: Comparators, _: Tile) -> Hindsight:
            return comparators.shapes([self.tiling.shape[axis] for axis in self.tiling.axes])

        own, common = self._layout.parted(self._game(next(self.tiling.tiles()), shapes))
        own = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((self.batch_size, *x.shape), x.dtype), own
        )
        return self._placed(own, split=not self.splits_runs), self._placed(common, split=False)

    @functools.cached_property
    def _common(self) -> Any:
        game = self._game(next(self.tiling.tiles()), self._hindsight)
        return self.placement.put(self._layout.parted(game)[1], split=False)

    @property
    def _own_rows(self) -> range:
        return range(1) if self.splits_runs else self.placement.own_rows(self.batch_size)

    def _put(self, own_rows: Any) -> Any:
        return self.placement.put(own_rows, split=not self.splits_runs)

    def _placed(self, tree: Any, split: bool) -> Any:
        sharding = self.placement.sharding(split)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree
        )

    def _hindsight(self, comparators: Comparators, tile: Tile) -> Hindsight:
        """Each run's comparator, batched along the tile's axes."""
        shape, axes = self.tiling.shape, self.tiling.axes
        solved = []
        for place in np.ndindex(*(shape[axis] for axis in axes)):
            steps = dict(zip(axes, place, strict=True))
            policy, adversary, seed = (
                members[min(steps.get(axis, 0), len(members) - 1)]
                for axis, members in enumerate(tile)
            )
            budget = float(budget_of(self.policies.players[policy], self.schedule.budget))
            solved.append(comparators.get(adversary, self._seeds[seed], budget))
        batch_shape = [shape[axis] for axis in axes]
        return jax.tree.map(lambda *x: np.reshape(x, (*batch_shape, *x[0].shape)), *solved)

    def _game(self, tile: Tile, hindsight: Callable[[Comparators, Tile], Hindsight]) -> Game:
        policies, adversaries, seeds = zip(tile, self.tiling.shape, strict=True)
        return Game(
            self.policies.take(*policies),
            self.adversaries.take(*adversaries),
            cast(jax.Array, batch(self._seeds, *seeds)),
            self.schedule,
            None if self._comparators is None else hindsight(self._comparators, tile),
        )


def _stacked(rows: Sequence[np.ndarray]) -> np.ndarray:
    """A lone table is not copied."""
    return np.asarray(rows[0])[None] if len(rows) == 1 else np.stack(rows)


def _has_custom(functions: Any) -> bool:
    """On a cover, a user's function takes a short sum at every point."""
    nodes = jax.tree.leaves(functions, is_leaf=lambda node: isinstance(node, Custom))
    return any(isinstance(node, Custom) for node in nodes)
