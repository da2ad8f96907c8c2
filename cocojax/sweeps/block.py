"""One stack of policies against one stack of adversaries, under every seed."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cocojax.engine.game import Game
from cocojax.engine.lanes import lane_scan
from cocojax.engine.outcome import Outcome
from cocojax.engine.preparation import plan
from cocojax.engine.record import Record
from cocojax.protocols import Problem
from cocojax.sweeps.programs import Layout, programs
from cocojax.sweeps.stacks import Stack, batch
from cocojax.sweeps.tiling import ADVERSARY, SEED, Tile, choose_tiling

# A tile with more work than this, about a second's, is played in segments. That keeps the
# progress bar moving and lets Ctrl-C through. A round costs at least what a few hundred do.
_SEGMENT_UPDATES = 2**30
_LEAST_ROUND_UPDATES = 256

TilePlayer = Callable[[Tile, Callable[[int], None]], Outcome]


class Block:
    """The runs that share one compilation, cut into tiles."""

    def __init__(
        self,
        policies: Stack,
        adversaries: Stack,
        seeds: np.ndarray,
        problem: Problem,
        record: Record | None,
        workers: int,
    ) -> None:
        self.policies, self.adversaries, self._seeds = policies, adversaries, seeds.astype(np.int32)
        self._on_cpu = default_platform() == "cpu"
        one_run = Game(policies.first, adversaries.first, np.int32(0), plan(problem, record))
        state_values, run_bytes = _footprint(one_run)
        counts = (len(policies), len(adversaries), len(seeds))
        run_bytes += policies.bytes_per_variant + adversaries.bytes_per_variant
        self.tiling = choose_tiling(counts, state_values, run_bytes, workers, self._on_cpu)

        shape = self.tiling.shape
        self.schedule = plan(problem, record, shape[ADVERSARY] * shape[SEED])
        if self._on_cpu:
            self.schedule = dataclasses.replace(self.schedule, scan=lane_scan)
        round_updates = max(math.prod(shape) * state_values, _LEAST_ROUND_UPDATES)
        self._segment_chunks = max(1, _SEGMENT_UPDATES // (round_updates * self.schedule.chunk))

    def compile(self) -> TilePlayer:
        """A function that plays a tile, from any thread, and reports the rounds as they pass."""
        layout = Layout(self.tiling.axes, self.policies.batched, self.adversaries.batched)
        jitted = programs(layout, self._on_cpu)
        example = self._game(next(self.tiling.tiles()))
        chunks, chunk = self.schedule.full_chunks, self.schedule.chunk

        if chunks <= self._segment_chunks:
            play = jitted.play.lower(example).compile()

            def play_at_once(tile: Tile, report: Callable[[int], None]) -> Outcome:
                outcome = _on_host(play(self._game(tile)), tile)
                report(_runs(tile) * self.schedule.horizon)
                return outcome

            return play_at_once

        start = jitted.start.lower(example).compile()
        advance = jitted.advance.lower(example, start.out_info, np.int32(0), np.int32(0)).compile()
        finish = jitted.finish.lower(example, start.out_info).compile()

        def play_in_segments(tile: Tile, report: Callable[[int], None]) -> Outcome:
            game = jax.device_put(self._game(tile))
            run = start(game)
            for first in range(0, chunks, self._segment_chunks):
                last = min(first + self._segment_chunks, chunks)
                run = jax.block_until_ready(advance(game, run, np.int32(first), np.int32(last)))
                report(_runs(tile) * (last - first) * chunk)
            outcome = _on_host(finish(game, run), tile)
            report(_runs(tile) * (self.schedule.horizon % chunk))
            return outcome

        return play_in_segments

    def cells(self, tile: Tile) -> Tile:
        """A tile's place in the whole sweep, whose stacks lie end to end."""
        offsets = (self.policies.offset, self.adversaries.offset, 0)
        return tuple(range(r.start + o, r.stop + o) for r, o in zip(tile, offsets, strict=True))

    def _game(self, tile: Tile) -> Game:
        policies, adversaries, seeds = zip(tile, self.tiling.shape, strict=True)
        return Game(
            self.policies.take(*policies),
            self.adversaries.take(*adversaries),
            batch(self._seeds, *seeds),
            self.schedule,
        )


def _runs(tile: Tile) -> int:
    return math.prod(map(len, tile))


def _on_host(outcome: Outcome, tile: Tile) -> Outcome:
    """NumPy arrays, without the runs that only filled the tile up."""
    members = tuple(slice(len(along_axis)) for along_axis in tile)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[members], outcome)


def default_platform() -> str:
    """The kind of device that computations go to."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(device, "platform", device) or jax.default_backend()


@jax.jit
def _start(game: Game) -> Any:
    return game.start()


def _footprint(game: Game) -> tuple[int, int]:
    """How many numbers a run's policy keeps, and how many bytes the whole run does."""
    run = _start.eval_shape(game)
    values = max((leaf.size for leaf in jax.tree.leaves(run.position.state)), default=1)
    return values, sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(run))
