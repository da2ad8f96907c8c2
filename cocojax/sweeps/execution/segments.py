"""Playing a batch of long runs a segment at a time, and saving it between segments."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from cocojax.pytree import PyTree, bytes_of
from cocojax.storage.archives import misfit, named_leaves, named_shapes, rebuilt, with_remainders
from cocojax.sweeps.execution.block import Block
from cocojax.sweeps.execution.programs import Arguments
from cocojax.sweeps.store.journal import Journal

# About what a disk writes in a twentieth of a segment's time. Larger runs are saved less often.
_BYTES_A_SEGMENT = 2**24


def play_in_segments(
    block: Block,
    compiled: Sequence[Callable[..., Any]],
    arguments: Arguments,
    runs: np.ndarray,
    journal: Journal,
    report: Callable[[int], None],
) -> tuple[Any, int]:
    """The batch's results, and how many rounds of each run have been reported."""
    start, advance, finish = compiled
    chunks, size, shapes = block.schedule.full_chunks, block.schedule.chunk, block.run_shapes
    layout = {"chunk": size, "shape": list(block.tiling.shape), "axes": list(block.tiling.axes)}
    saved = journal.paused(runs)
    arrays = {} if saved is None else _blank_log(shapes) | with_remainders(shapes, saved.arrays)
    if saved and saved.header["layout"] == layout and not misfit(shapes, arrays):
        run, played = rebuilt(shapes, block.put_rows(arrays)), saved.header["chunks"]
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


def _blank_log(shapes: PyTree) -> dict[str, np.ndarray]:
    """A log that knows nothing, for a run that was paused by a release that kept none."""
    leaves = named_shapes(shapes).items()
    return {
        n: np.full(x.shape, np.nan, x.dtype)
        for n, x in leaves
        if n.startswith("tree.position.log.")
    }
