"""Playing batches of tiles. A scan uses one core, so on a CPU each core gets a thread."""

import itertools
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from cocojax.backends.fused.llvm import machine
from cocojax.configuration import available_memory, thread_settings
from cocojax.machine import available_cores
from cocojax.progress import progress_bar
from cocojax.sweeps.execution.block import Block
from cocojax.sweeps.execution.dispatch import Dispatcher
from cocojax.sweeps.execution.segments import play_in_segments
from cocojax.sweeps.execution.tiling import Tile
from cocojax.sweeps.store.journal import Journal, Piece
from cocojax.sweeps.store.results import Results

_WAKE_SECONDS = 0.1


def count_threads(blocks: Sequence[Block]) -> int:
    """How many batches are under way at once."""
    placement = blocks[0].placement
    if any(block.placement.spans_hosts or block.splits_runs for block in blocks):
        return 1  # Collectives must meet in the same order.
    # The spare one keeps a device busy while another fetches its results.
    threads = (placement.workers if placement.mesh is None else 1) + 1
    return max(1, min(threads, available_memory() // max(block.batch_bytes for block in blocks)))


def play_blocks(
    blocks: Sequence[Block], results: Results, journal: Journal, progress: bool
) -> None:
    """Play the tiles that the journal lacks. An error stops all workers, and loses no tile."""
    for piece in journal.pieces():
        results.add(piece)
    placement, threads = blocks[0].placement, count_threads(blocks)
    callers_settings = thread_settings()
    stopped, lock = threading.Event(), threading.Lock()
    pending = [(block, tiles) for block in blocks if (tiles := _unplayed(block, results))]
    for block, tiles in pending:
        if block.in_segments and (
            saved := journal.paused(block.runs(tiles[: block.batch_size])[1])
        ):
            block.keep_chunks(saved.header["layout"]["chunk"])
    total = sum(math.prod(block.tiling.counts) * block.work.horizon for block in blocks)
    left = sum(math.prod(map(len, t)) * b.work.horizon for b, tiles in pending for t in tiles)
    shown = progress and placement.leads
    bar = progress_bar("rounds", shown, total=total, initial=total - left, unit_scale=True)

    def in_thread(job: Callable[..., Any], *arguments: Any) -> Any:
        try:
            with callers_settings(), placement.in_use():
                return job(*arguments)
        except CancelledError:
            return None
        except BaseException:
            stopped.set()
            raise

    def play(dispatcher: Dispatcher, compiled: list[Any], tiles: list[Tile]) -> None:
        block, arguments = dispatcher.block, dispatcher.arguments(tiles)
        real, runs = block.runs(tiles)

        def report(rounds: int) -> None:
            with lock:
                bar.update(rounds * len(runs))
            if stopped.is_set():
                raise CancelledError

        if block.in_segments:
            found, reported = play_in_segments(
                dispatcher, compiled, arguments, runs, journal, report
            )
        else:
            found, reported = compiled[0](*arguments), 0
        # Drop the runs that only filled a tile or the batch up.
        fetched = block.placement.fetch(found)
        variables = {name: rows[: len(tiles)][real] for name, rows in fetched.items()}
        journal.finish(piece := Piece(runs, variables, block.game.backend.kernel))
        with lock:
            results.add(piece)
        report(block.work.horizon - reported)

    def work(dispatcher: Dispatcher, compiling: list[Future[Any]], tiles: Iterator[Tile]) -> None:
        compiled = [program.result() for program in compiling]
        while not stopped.is_set():
            with lock:
                batch = list(itertools.islice(tiles, dispatcher.block.batch_size))
            if not batch:
                return
            play(dispatcher, compiled, batch)

    compiler, pool = ThreadPoolExecutor(available_cores() + 1), ThreadPoolExecutor(threads)
    compilations: dict[Hashable, list[Future[Any]]] = {}
    try:
        jobs: set[Future[Any]] = set()
        for block, tiles in pending:  # Each is traced while those before it compile and play.
            if stopped.is_set():
                break
            dispatcher = Dispatcher(block)
            if (signature := dispatcher.signature) not in compilations:
                with machine.postponing():
                    lowered = dispatcher.lower()
                compilations[signature] = [
                    compiler.submit(in_thread, _compiled, x) for x in lowered
                ]
            job = (work, dispatcher, compilations[signature], iter(tiles))
            jobs |= {pool.submit(in_thread, *job) for _ in range(threads)}
        while jobs:  # An endless wait would miss a Ctrl-C that the system gave to another thread.
            done, jobs = wait(jobs, _WAKE_SECONDS)
            for each in done:
                each.result()
    finally:
        stopped.set()
        compiler.shutdown(cancel_futures=True)
        pool.shutdown(cancel_futures=True)
        bar.close()


def _compiled(program: object) -> object:
    machine.load_waiting()
    return program.compile() if isinstance(program, jax.stages.Lowered) else program


def _unplayed(block: Block, results: Results) -> list[Tile]:
    done = results.done[block.policies.indices][:, block.adversaries.indices]
    if not done.any():
        return list(block.tiling.tiles())
    tiles = block.tiling.tiles()
    return [t for t in tiles if not done[tuple(slice(r.start, r.stop) for r in t)].all()]
