"""Playing batches of tiles. A scan uses one core, so on a CPU each core gets a thread."""

import contextlib
import math
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from cocojax.compiler.cpu import machine
from cocojax.core.machine import available_cores
from cocojax.identity.programs import forget_programs
from cocojax.jax_internals.settings import thread_settings
from cocojax.runtime.configuration import available_memory
from cocojax.runtime.progress import progress_bar
from cocojax.sweeps.execution.block import Block
from cocojax.sweeps.execution.dispatch import Dispatcher
from cocojax.sweeps.execution.segments import play_in_segments
from cocojax.sweeps.store.journal import Journal
from cocojax.sweeps.store.pieces import Piece

_WAKE_SECONDS = 0.1
_RUNS_LOOKED_UP_AT_ONCE = 2**18


def count_threads(blocks: Sequence[Block]) -> int:
    """How many batches are under way at once."""
    placement = blocks[0].placement
    if any(block.placement.spans_hosts or block.splits_runs for block in blocks):
        return 1  # Collectives must meet in the same order.
    # One spare thread keeps a device busy while another fetches its results.
    threads = (placement.workers if placement.mesh is None else 1) + 1
    return max(1, min(threads, available_memory() // max(block.batch_bytes for block in blocks)))


def play_blocks(
    blocks: Sequence[Block], journal: Journal, keep: Callable[[Piece], None], progress: bool
) -> None:
    """Play the runs that the journal lacks, and `keep` all. An error loses no finished tile."""
    try:
        _play_blocks(blocks, journal, keep, progress, machine.postponing)
    except machine.PostponedFailure:
        # Lower the programs again, with LLVM run at once. A failure then falls back to XLA.
        machine.drop_failures()
        forget_programs()
        _play_blocks(blocks, journal, keep, progress, contextlib.nullcontext)


def _play_blocks(
    blocks: Sequence[Block],
    journal: Journal,
    keep: Callable[[Piece], None],
    progress: bool,
    lowering: Callable[[], contextlib.AbstractContextManager[None]],
) -> None:
    for piece in journal.pieces():
        keep(piece)
    if journal.carried is not None:
        blocks = [part for block in blocks for part in block.parts(journal.carried)]
    callers_settings = thread_settings()
    stopped, lock = threading.Event(), threading.Lock()
    unplayed = [(block, *_unplayed(block, journal)) for block in blocks]
    pending = [(block, tiles) for block, tiles, runs in unplayed if runs]
    if not pending:
        return
    placement, threads = blocks[0].placement, count_threads([block for block, _ in pending])
    for block, tiles in pending:
        if block.in_segments and (
            saved := journal.paused(block.runs(tiles[: block.batch_size])[1])
        ):
            block.keep_chunks(saved.header["layout"]["chunk"])
    total = sum(math.prod(block.tiling.counts) * block.work.horizon for block in blocks)
    left = sum(runs * block.work.horizon for block, _, runs in unplayed)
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

    def play(dispatcher: Dispatcher, compiled: list[Any], tiles: np.ndarray) -> None:
        block, arguments = dispatcher.block, dispatcher.arguments(tiles)
        real, runs = block.runs(tiles)
        real[real.copy()] = new = ~journal.had(runs)

        def report(rounds: int) -> None:
            with lock:
                bar.update(rounds * int(new.sum()))
            if stopped.is_set():
                raise CancelledError

        if block.in_segments:
            found, reported = play_in_segments(
                dispatcher, compiled, arguments, runs, journal, report
            )
        else:
            found, reported = compiled[0](*arguments), 0
        # Drop the padding, and the runs that are stored already.
        fetched = block.placement.fetch(found)
        variables = {name: rows[: len(tiles)][real] for name, rows in fetched.items()}
        journal.finish(piece := journal.piece(runs[new], variables, dispatcher.kernel))
        with lock:
            keep(piece)
        report(block.work.horizon - reported)

    def work(
        dispatcher: Dispatcher, compiling: list[Future[Any]], batches: Iterator[np.ndarray]
    ) -> None:
        compiled = [program.result() for program in compiling]
        while not stopped.is_set():
            with lock:
                batch = next(batches, None)
            if batch is None:
                return
            play(dispatcher, compiled, batch)

    compiler, pool = ThreadPoolExecutor(available_cores() + 1), ThreadPoolExecutor(threads)
    compilations: dict[Hashable, list[Future[Any]]] = {}
    try:
        jobs: set[Future[Any]] = set()
        for block, tiles in pending:  # A block is traced while earlier ones compile and play.
            if stopped.is_set():
                break
            dispatcher = Dispatcher(block)
            if (signature := dispatcher.signature) not in compilations:
                with lowering():
                    lowered = dispatcher.lower()
                compilations[signature] = [
                    compiler.submit(in_thread, _compiled, x) for x in lowered
                ]
            job = (work, dispatcher, compilations[signature], _batches(tiles, block.batch_size))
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


def _batches(tiles: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (tiles[first : first + size] for first in range(0, len(tiles), size))


def _unplayed(block: Block, journal: Journal) -> tuple[np.ndarray, int]:
    """The tiles that have a run to play, and the number of those runs."""
    tiles = np.arange(block.tiling.size)
    if journal.is_empty:
        return tiles, math.prod(block.tiling.counts)
    missing = []
    for some in _batches(tiles, max(1, _RUNS_LOOKED_UP_AT_ONCE // block.work.runs)):
        real, runs = block.runs(some)
        real[real.copy()] = ~journal.had(runs)
        missing.append(real.sum((1, 2, 3), np.int32))
    counts = np.concatenate(missing)
    return tiles[counts > 0], int(counts.sum())
