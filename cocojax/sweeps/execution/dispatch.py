"""Handing a block's tiles to the devices: its programs, and their arguments."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, cast

import jax
import numpy as np

from cocojax.comparator.hindsight import Hindsight
from cocojax.engine.game import Game, Run
from cocojax.pytree import PyTree, T, frozen_copy
from cocojax.sweeps.execution.block import Block
from cocojax.sweeps.execution.programs import Arguments, Programs, TileLayout, programs
from cocojax.sweeps.execution.tiling import Tile
from cocojax.sweeps.grid.stacks import batch


class Dispatcher:
    """Lowers the programs of one block, and puts each batch of its tiles on the devices."""

    def __init__(self, block: Block) -> None:
        self.block, self._placement = block, block.placement
        batched = block.policies.batched, block.adversaries.batched
        self._layout = TileLayout(block.tiling.axes, *batched, block.mesh, block.slopes)
        self._compiler_options = block.game.backend.compiler_options(block.work)

    @property
    def programs(self) -> Programs:
        return programs(self._layout, self._compiler_options)

    @property
    def signature(self) -> Hashable:
        """Equal for blocks that can share their compiled programs."""
        leaves, structure = jax.tree.flatten(self.example)
        return self.programs, self.block.in_segments, structure, tuple(leaves)

    @functools.cached_property
    def example(self) -> Arguments:
        """The shapes of a batch's `arguments`."""
        block = self.block
        best = block.comparators.shapes(block.tiling.batch_shape) if block.comparators else None
        own, common = self._layout.parted(self._game(next(block.tiling.tiles()), best))
        return self._shapes(own, not block.splits_runs, block.batch_size), self._shapes(
            common, False
        )

    @functools.cached_property
    def run_shapes(self) -> Run:
        """The shapes of a batch's runs between two segments."""
        return programs(self._layout, ()).start.eval_shape(*self.example)

    def lower(self) -> list[Any]:
        """The programs that play the block, traced under the caller's JAX settings.

        They are `play`, or else `start`, `advance` and `finish`. If runs are split over devices,
        each compiles only when it is called, since XLA chooses how the state lies between them.
        """
        play, start, advance, finish, _ = self.programs
        if self.block.splits_runs:
            return [start, advance, finish] if self.block.in_segments else [play]
        if not self.block.in_segments:
            return [play.lower(*self.example)]
        run = self._shapes(self.run_shapes, split=True)
        return [
            start.lower(*self.example),
            advance.lower(*self.example, run, np.zeros(2, np.int32)),
            finish.lower(*self.example, run),
        ]

    def trial(self) -> dict[str, np.ndarray]:
        """The result of `Programs.trial` on the first batch."""
        tiles = list(itertools.islice(self.block.tiling.tiles(), self.block.batch_size))
        return self._placement.fetch(self.programs.trial(*self.arguments(tiles)))

    def arguments(self, tiles: Sequence[Tile]) -> Arguments:
        """The programs' first two arguments, on devices. A short batch repeats its last tile."""
        own = [
            self._layout.parted(self._game(tile, self._hindsight(tile)))[0]
            for tile in (tiles[min(row, len(tiles) - 1)] for row in self._own_rows)
        ]
        return self._put(jax.tree.map(lambda *rows: _stacked(rows), *own)), self._common

    def put_rows(self, batch: T) -> T:
        """Put arrays that have a row for each tile of a batch on the devices."""
        rows = self._own_rows
        return self._put(jax.tree.map(lambda leaf: leaf[rows.start : rows.stop], batch))

    @functools.cached_property
    def _common(self) -> PyTree:
        tile = next(self.block.tiling.tiles())
        game = self._game(tile, self._hindsight(tile))
        return self._placement.put(self._layout.parted(game)[1], split=False)

    @property
    def _own_rows(self) -> range:
        block = self.block
        return range(1) if block.splits_runs else self._placement.own_rows(block.batch_size)

    def _put(self, own_rows: T) -> T:
        return self._placement.put(own_rows, split=not self.block.splits_runs)

    def _shapes(self, tree: T, split: bool, *rows: int) -> T:
        like = functools.partial(jax.ShapeDtypeStruct, sharding=self._placement.sharding(split))
        return jax.tree.map(lambda x: like((*rows, *x.shape), x.dtype), tree)

    def _hindsight(self, tile: Tile) -> Hindsight | None:
        """Each run's comparator, batched along the tile's axes, if those are found ahead."""
        block = self.block
        if block.comparators is None:
            return None
        solved, batch_shape = [], block.tiling.batch_shape
        for place in np.ndindex(batch_shape):
            steps = dict(zip(block.tiling.axes, place, strict=True))
            policy, adversary, seed = (
                members[min(steps.get(axis, 0), len(members) - 1)]
                for axis, members in enumerate(tile)
            )
            budget = float(block.game.options.budget_for(block.policies.players[policy]))
            solved.append(block.comparators.get(adversary, block.seeds[seed], budget))
        return jax.tree.map(lambda *x: np.reshape(x, (*batch_shape, *x[0].shape)), *solved)

    def _game(self, tile: Tile, best: Hindsight | None) -> Game:
        block = self.block
        policies, adversaries, seeds = zip(tile, block.tiling.shape, strict=True)
        return dataclasses.replace(
            block.game,
            policy=block.policies.take(*policies),
            adversary=block.adversaries.take(*adversaries),
            key=cast(jax.Array, batch(block.seeds, *seeds)),
            hindsight=best,
        )


def _stacked(rows: Sequence[np.ndarray]) -> np.ndarray:
    """A single table is not copied."""
    first = np.asarray(rows[0])
    return first[None] if len(rows) == 1 else frozen_copy(rows, first.dtype)
