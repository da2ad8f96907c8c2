"""Playing tiles on every core. A scan uses one core, so each core gets a thread."""

import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, as_completed
from functools import partial
from typing import Any

import jax
from tqdm.auto import tqdm

from cocojax.configuration import available_cores, available_memory, default_platform
from cocojax.engine.outcome import Outcome
from cocojax.sweeps.block import Block
from cocojax.sweeps.tiling import Tile

_PROGRESS_DELAY_SECONDS = 2.0


def count_workers() -> int:
    return available_cores() if default_platform() == "cpu" else 1


def play_blocks(
    blocks: Sequence[Block], store: Callable[[Tile, Outcome], None], progress: bool
) -> None:
    """Hand each tile's cells and outcome to `store`, one at a time. An error stops all workers."""
    threads = count_workers() + 1  # The spare one keeps a core busy while another fetches a tile.
    largest = max(block.tile_bytes for block in blocks)
    threads = max(1, min(threads, available_memory() // largest))
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    stopped, lock = threading.Event(), threading.Lock()
    bar = tqdm(
        total=sum(math.prod(block.tiling.counts) * block.schedule.horizon for block in blocks),
        unit=" rounds",
        unit_scale=True,
        delay=_PROGRESS_DELAY_SECONDS,
        leave=False,
        disable=not progress,
    )

    def report(rounds: int) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            bar.update(rounds)

    def compile_(program: jax.stages.Lowered) -> jax.stages.Compiled:
        with jax.enable_x64(x64):  # The setting belongs to the thread.
            return program.compile()

    def work(block: Block, compiling: list[Future[Any]], tiles: Iterator[Tile]) -> None:
        compiled = [program.result() for program in compiling]
        with jax.enable_x64(x64):
            while True:
                with lock:
                    tile = next(tiles, None)
                if tile is None:
                    return
                outcome = block.play(compiled, tile, report)
                with lock:
                    store(block.cells(tile), outcome)

    compiler, pool = ThreadPoolExecutor(threads), ThreadPoolExecutor(threads)
    compilations: dict[Hashable, list[Future[Any]]] = {}
    try:
        jobs = []
        for block in blocks:  # Each is traced while those before it compile and play.
            if block.signature not in compilations:
                compilations[block.signature] = [
                    compiler.submit(compile_, p) for p in block.lower()
                ]
            drain = partial(work, block, compilations[block.signature], block.tiling.tiles())
            jobs += [pool.submit(drain) for _ in range(threads)]
        for job in as_completed(jobs):
            job.result()
    finally:
        stopped.set()
        compiler.shutdown(cancel_futures=True)
        pool.shutdown(cancel_futures=True)
        bar.close()
