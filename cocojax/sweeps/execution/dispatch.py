"""Handing a block's tiles to the devices: its programs, and their arguments."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any, cast

import jax
import numpy as np

from cocojax.backends import REFERENCE, options_for
from cocojax.comparator.hindsight import Hindsight
from cocojax.compiler.fallback import recording_fallbacks
from cocojax.core.pytree import PyTree, T
from cocojax.engine.game import Game, Run
from cocojax.sweeps.execution.block import Block
from cocojax.sweeps.execution.programs import Arguments, Programs, TileLayout, programs
from cocojax.sweeps.execution.tiling import ADVERSARY
from cocojax.sweeps.grid.stacks import Unstacked

# The signatures of programs that were lowered without their fused kernel. JAX caches a lowering,
# so only the first call sees that happen.
_left_to_xla: set[Hashable] = set()


class Dispatcher:
    """Lowers the programs of one block, and puts each batch of its tiles on the devices."""

    def __init__(self, block: Block) -> None:
        self.block, self._placement = block, block.placement
        batched = block.policies.batched, block.adversaries.batched
        self._layout = TileLayout(
            block.tiling.axes, *batched, block.members.policy_axis, block.mesh, block.derivatives
        )
        self._compiler_options = options_for(block.work)

    @property
    def programs(self) -> Programs:
        return programs(self._layout, self._compiler_options)

    @property
    def signature(self) -> Hashable:
        """A key that is equal for blocks that can share their compiled programs."""
        leaves, structure = jax.tree.flatten(self.example)
        return self.programs, self.block.in_segments, structure, tuple(leaves)

    @functools.cached_property
    def example(self) -> Arguments:
        """The shapes of a batch's `arguments`."""
        block = self.block
        own, common = self._layout.parted(self._first_tile)

        def of_batch(leaf: PyTree) -> PyTree:
            if isinstance(leaf, Unstacked):
                return self._shapes(leaf.arrays * block.batch_size, split=False)
            return self._shapes(leaf, not block.splits_runs, block.batch_size)

        return jax.tree.map(of_batch, own), self._shapes(common, split=False)

    @functools.cached_property
    def run_shapes(self) -> Run:
        """The shapes of a batch's runs between two segments."""
        return programs(self._layout, ()).start.eval_shape(*self.example)

    @property
    def kernel(self) -> str:
        """The kernel that plays the block, once its programs are lowered."""
        fell_back = _left_to_xla and self.signature in _left_to_xla
        return (REFERENCE if fell_back else self.block.game.backend).kernel

    def lower(self) -> list[Any]:
        """The programs that play the block, traced under the caller's JAX settings.

        They are `play`, or else `start`, `advance` and `finish`. If runs are split over devices,
        each compiles only when it is called, since XLA chooses how the state lies between them.
        """
        with recording_fallbacks() as reasons:
            lowered = self._lowered()
        if reasons:
            _left_to_xla.add(self.signature)
        return lowered

    def _lowered(self) -> list[Any]:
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
        tiles = np.arange(min(self.block.tiling.size, self.block.batch_size))
        return self._placement.fetch(self.programs.trial(*self.arguments(tiles)))

    def arguments(self, tiles: np.ndarray) -> Arguments:
        """The programs' first two arguments, on devices. A short batch repeats its last tile."""
        ours = tiles.take(self._own_rows, mode="clip")
        own, _ = self._layout.parted(self._game(ours, self._hindsight(ours)))
        own = jax.tree.map(lambda x: x.arrays if isinstance(x, Unstacked) else x, own)
        # A compiled program places its arguments faster than we can, if it is called only once.
        block = self.block
        is_called_once = block.mesh is None and not (block.in_segments or block.splits_runs)
        return own if is_called_once else self._put(own), self._common

    def put_rows(self, batch: T) -> T:
        """Put arrays that have a row for each tile of a batch on the devices."""
        rows = self._own_rows
        return self._put(jax.tree.map(lambda leaf: leaf[rows.start : rows.stop], batch))

    @functools.cached_property
    def _common(self) -> PyTree:
        return self._placement.put(self._layout.parted(self._first_tile)[1], split=False)

    @functools.cached_property
    def _first_tile(self) -> Game:
        """The first tile, with shapes in place of its comparators."""
        block = self.block
        best = block.comparators.shapes(block.tiling.batch_shape) if block.comparators else None
        return self._game(0, best)

    @property
    def _own_rows(self) -> range:
        block = self.block
        return range(1) if block.splits_runs else self._placement.own_rows(block.batch_size)

    def _put(self, own_rows: T) -> T:
        return self._placement.put(own_rows, split=not self.block.splits_runs)

    def _shapes(self, tree: T, split: bool, *rows: int) -> T:
        like = functools.partial(jax.ShapeDtypeStruct, sharding=self._placement.sharding(split))
        return jax.tree.map(lambda x: like((*rows, *x.shape), x.dtype), tree)

    def _hindsight(self, tiles: np.ndarray) -> Hindsight | None:
        """Each run's comparator, batched along the tiles' axes, if those are found ahead."""
        block, shape = self.block, self.block.tiling.batch_shape
        if block.comparators is None:
            return None
        steps = dict(zip(block.tiling.axes, np.indices(shape), strict=True))
        rows = block.tiling.positions(tiles)
        places = [
            along[:, steps.get(axis, np.zeros(shape, int))] for axis, along in enumerate(rows)
        ]
        policy, adversary, seed = block.members.at(places)
        budgets = block.grid.budgets[block.policies.indices[policy]]
        return block.comparators.of_runs(adversary, block.grid.seeds[seed], budgets)

    def _game(self, tiles: np.ndarray | int, best: Hindsight | None) -> Game:
        """One tile, or several along a leading axis. An axis with a single run is left out."""
        block = self.block
        places = [x if x.shape[-1] > 1 else x[..., 0] for x in block.tiling.positions(tiles)]
        policies, adversaries, seeds = block.members.at(places)
        # On a CPU a program can read each tile's table in place.
        is_in_place = self._placement.on_cpu and block.mesh is None
        unstacked = is_in_place and block.batch_size > 1 and block.tiling.shape[ADVERSARY] == 1
        return dataclasses.replace(
            block.game,
            policy=block.policies.take(policies),
            adversary=block.adversaries.take(adversaries, unstacked),
            key=cast(jax.Array, np.asarray(block.grid.seeds[seeds], np.int32)),
            hindsight=best,
        )
