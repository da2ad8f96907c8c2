"""Playing tiles on every core. A scan uses one core, so each core gets a thread."""

import concurrent.futures
import math
import threading
from collections.abc import Callable, Iterator, Sequence

import jax
from tqdm.auto import tqdm

from cocojax.configuration import available_cores
from cocojax.engine.outcome import Outcome
from cocojax.sweeps.block import Block, TilePlayer, default_platform
from cocojax.sweeps.tiling import Tile

_PROGRESS_DELAY_SECONDS = 2.0


def count_workers() -> int:
    return available_cores() if default_platform() == "cpu" else 1


def play_blocks(
    blocks: Sequence[Block], store: Callable[[Tile, Outcome], None], progress: bool
) -> None:
    """Hand each tile's cells and outcome to `store`, one at a time. An error stops all workers."""
    threads = count_workers() + 1  # The spare one keeps a core busy while another fetches a tile.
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
            raise concurrent.futures.CancelledError
        with lock:
            bar.update(rounds)

    def work(block: Block, play: TilePlayer, tiles: Iterator[Tile]) -> None:
        with jax.enable_x64(x64):  # The setting belongs to the thread.
            while True:
                with lock:
                    tile = next(tiles, None)
                if tile is None:
                    return
                outcome = play(tile, report)
                with lock:
                    store(block.cells(tile), outcome)

    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        jobs = []
        for block in blocks:  # The next block compiles while this one plays.
            play, tiles = block.compile(), block.tiling.tiles()
            jobs += [pool.submit(work, block, play, tiles) for _ in range(threads)]
        for job in concurrent.futures.as_completed(jobs):
            job.result()
    finally:
        stopped.set()
        pool.shutdown(cancel_futures=True)
        bar.close()
