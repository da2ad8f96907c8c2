"""Playing a batch of long runs a segment at a time, and saving it between segments."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from cocojax.core.pytree import bytes_of
from cocojax.storage.archives import misfit, named_leaves, rebuilt
from cocojax.storage.migrations import upgraded_run
from cocojax.sweeps.execution.dispatch import Dispatcher
from cocojax.sweeps.execution.programs import Arguments
from cocojax.sweeps.store.journal import Journal

# A disk writes this in about a twentieth of a segment's time. Larger batches are saved less often.
_BYTES_A_SEGMENT = 2**24


def play_in_segments(
    dispatcher: Dispatcher,
    compiled: Sequence[Callable[..., Any]],
    arguments: Arguments,
    runs: np.ndarray,
    journal: Journal,
    report: Callable[[int], None],
) -> tuple[Any, int]:
    """The batch's results, and how many rounds of each run have been reported."""
    start, advance, finish = compiled
    block, shapes = dispatcher.block, dispatcher.run_shapes
    chunks, size = block.game.schedule.full_chunks, block.game.schedule.chunk
    layout = {"chunk": size, "shape": list(block.tiling.shape), "axes": list(block.tiling.axes)}
    saved = journal.paused(runs)
    arrays = {} if saved is None else upgraded_run(shapes, saved.arrays)
    if saved and saved.header["layout"] == layout and not misfit(shapes, arrays):
        run, played = rebuilt(shapes, dispatcher.put_rows(arrays)), saved.header["chunks"]
        report(played * size)
    else:
        run, played = start(*arguments), 0

    interval = math.ceil(bytes_of(shapes) / _BYTES_A_SEGMENT)
    for count, first in enumerate(range(played, chunks, block.segment_chunks), start=1):
        last = min(first + block.segment_chunks, chunks)
        run = jax.block_until_ready(advance(*arguments, run, np.array([first, last], np.int32)))
        if journal.folder and last < chunks and count % interval == 0:
            arrays = block.placement.fetch(named_leaves(run))
            journal.pause(runs, {"layout": layout, "chunks": last}, arrays)
        if last < chunks:
            report((last - first) * size)
            played = last
    return finish(*arguments, run), played * size
