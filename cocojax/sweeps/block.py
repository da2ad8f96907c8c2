"""One stack of policies against one stack of adversaries, under every seed."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, cast

import jax
import numpy as np

from cocojax.analysis.hindsight import Hindsight
from cocojax.configuration import default_platform
from cocojax.engine.game import Game, first_move
from cocojax.engine.lanes import lane_scan
from cocojax.engine.outcome import Outcome
from cocojax.engine.preparation import footprint, plan
from cocojax.engine.record import Record
from cocojax.geometry.functions import Custom
from cocojax.protocols import Problem, budget_of, is_adaptive
from cocojax.sweeps.comparators import Comparators
from cocojax.sweeps.compiler import sweep_options
from cocojax.sweeps.programs import Layout, programs
from cocojax.sweeps.stacks import Stack, batch
from cocojax.sweeps.tiling import ADVERSARY, SEED, Tile, choose_tiling

# A tile with more work than this, about a second's, is played in segments. That keeps the
# progress bar moving and lets Ctrl-C through. A round costs at least what a few hundred do.
_SEGMENT_UPDATES = 2**30
_LEAST_ROUND_UPDATES = 256
_PEAK_OVER_RESIDENT = 8


class Block:
    """The runs that share one compilation, cut into tiles."""

    def __init__(
        self,
        policies: Stack,
        adversaries: Stack,
        seeds: np.ndarray,
        problem: Problem,
        record: Record | None,
        comparators: Comparators | None,
        workers: int,
    ) -> None:
        self.policies, self.adversaries, self._seeds = policies, adversaries, seeds.astype(np.int32)
        self._on_cpu = default_platform() == "cpu"
        policy, adversary = policies.players[0], adversaries.players[0]
        planned = partial(plan, adversary, problem, record, comparators is not None)
        self._has_custom = _has_custom(first_move.eval_shape(adversary, problem))
        one_run = Game(policy, adversary, jax.random.key(0), planned())
        state_values, run_bytes = footprint(one_run)
        counts = (len(policies), len(adversaries), len(seeds))
        run_bytes += policies.bytes_per_variant + adversaries.bytes_per_variant
        self.tiling = choose_tiling(counts, state_values, run_bytes, workers, self._on_cpu)

        shape = self.tiling.shape
        self.tile_bytes = _PEAK_OVER_RESIDENT * run_bytes * math.prod(shape)
        self.schedule = planned(instances=shape[ADVERSARY] * shape[SEED])
        # An adaptive adversary's functions are known only within each run.
        ahead = self.schedule.searches and not is_adaptive(adversary)
        self._comparators = comparators if ahead else None
        if self._on_cpu:
            self.schedule = dataclasses.replace(self.schedule, scan=lane_scan)
        round_updates = max(math.prod(shape) * state_values, _LEAST_ROUND_UPDATES)
        self._segment_chunks = max(1, _SEGMENT_UPDATES // (round_updates * self.schedule.chunk))

        self._layout = Layout(self.tiling.axes, policies.batched, adversaries.batched)
        self._example = jax.tree.map(_shape_of, self._game(next(self.tiling.tiles())))
        if self._comparators is not None:
            shapes = self._comparators.shapes([shape[axis] for axis in self.tiling.axes])
            self._example = dataclasses.replace(self._example, hindsight=shapes)

    @property
    def signature(self) -> Hashable:
        """Equal for blocks that can share their compiled programs."""
        leaves, structure = jax.tree.flatten(self._example)
        return self._layout, structure, tuple(leaves)

    def lower(self) -> list[jax.stages.Lowered]:
        """The programs that `play` needs, traced under the caller's JAX settings."""
        options = sweep_options(many_sums=bool(self._layout.axes) or self._has_custom)
        jitted, example = programs(self._layout, options), self._example
        if self.schedule.full_chunks <= self._segment_chunks:
            return [jitted.play.lower(example)]
        start = jitted.start.lower(example)
        advance = jitted.advance.lower(example, start.out_info, np.int32(0), np.int32(0))
        return [start, advance, jitted.finish.lower(example, start.out_info)]

    def play(
        self, compiled: Sequence[jax.stages.Compiled], tile: Tile, report: Callable[[int], None]
    ) -> Outcome:
        """Play a tile with the compiled programs, and report its rounds as they pass."""
        game, runs = self._game(tile), math.prod(map(len, tile))
        if self._comparators is not None:
            game = dataclasses.replace(game, hindsight=self._hindsight(self._comparators, tile))
        if len(compiled) == 1:
            outcome, reported = compiled[0](game), 0
        else:
            start, advance, finish = compiled
            game = jax.device_put(game)
            run, chunks = start(game), self.schedule.full_chunks
            for first in range(0, chunks, self._segment_chunks):
                last = min(first + self._segment_chunks, chunks)
                run = jax.block_until_ready(advance(game, run, np.int32(first), np.int32(last)))
                report(runs * (last - first) * self.schedule.chunk)
            outcome, reported = finish(game, run), chunks * self.schedule.chunk
        # Drop the runs that only filled the tile up.
        members = tuple(slice(len(along_axis)) for along_axis in tile)
        outcome = jax.tree.map(lambda leaf: np.asarray(leaf)[members], outcome)
        report(runs * (self.schedule.horizon - reported))
        return outcome

    def cells(self, tile: Tile) -> Tile:
        """A tile's place in the whole sweep, whose stacks lie end to end."""
        offsets = (self.policies.offset, self.adversaries.offset, 0)
        return tuple(range(r.start + o, r.stop + o) for r, o in zip(tile, offsets, strict=True))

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
            budget = float(budget_of(self.policies.players[policy]))
            solved.append(comparators.get(adversary, self._seeds[seed], budget))
        batch_shape = [shape[axis] for axis in axes]
        return jax.tree.map(lambda *x: np.reshape(x, (*batch_shape, *x[0].shape)), *solved)

    def _game(self, tile: Tile) -> Game:
        policies, adversaries, seeds = zip(tile, self.tiling.shape, strict=True)
        return Game(
            self.policies.take(*policies),
            self.adversaries.take(*adversaries),
            cast(jax.Array, batch(self._seeds, *seeds)),
            self.schedule,
        )


def _has_custom(functions: Any) -> bool:
    """On a cover, a user's function takes a short sum at every point."""
    nodes = jax.tree.leaves(functions, is_leaf=lambda node: isinstance(node, Custom))
    return any(isinstance(node, Custom) for node in nodes)


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
