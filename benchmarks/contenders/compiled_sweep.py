"""A sweep's compiled program by itself, without the host's work around it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.contenders import library
from benchmarks.workloads import Workload
from cocojax.engine.options import Options
from cocojax.sweeps.execution.block import blocks_of
from cocojax.sweeps.execution.devices import Placement
from cocojax.sweeps.execution.dispatch import Dispatcher
from cocojax.sweeps.grid.grid import Grid


def prepare(workload: Workload, device: Any) -> Callable[[], None]:
    """The arguments are on the device before it is timed, and the results stay there."""
    options = Options.of(kernel="fused", **library.options(workload, convex_regret=False))
    (block,) = blocks_of(Grid(*library.arguments(workload), None, options), Placement((device,)))
    dispatcher, tiles = Dispatcher(block), np.arange(block.tiling.size)
    starts = range(0, len(tiles), block.batch_size)
    batches = [dispatcher.arguments(tiles[i : i + block.batch_size]) for i in starts]

    def run() -> None:
        jax.block_until_ready([dispatcher.programs.play(*batch) for batch in batches])

    return run
