"""Chooses how many threads play each run: one, part of a warp, a block, or many blocks.

These rules have not been timed on a GPU. They follow from the numbers of registers and of
multiprocessors.
"""

import collections
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from cocojax.compiler.graph.nodes import SMALL, Node, Region, Shape, topological_order

WARP = 32
# A thread keeps up to 64 entries of an array in registers, and unrolls its loops over them.
MAX_IN_REGISTERS = 64

# The largest block in which each thread can have all its 255 registers.
_BLOCK = 256
# The registers that a thread's share of the carries may take, beside its temporaries.
_STATE_REGISTERS = 64
# With under 4 entries a thread, or 16 across blocks, exchanging sums outlasts computing them.
_FEWEST_ENTRIES, _FEWEST_IN_MANY_BLOCKS = 4, 16
_ASSUMED_MULTIPROCESSORS = 32
_DEFAULT_MPS_FOLDER = "/tmp/nvidia-mps"


class Gpu(NamedTuple):
    """What the compiler needs to know about a device.

    Attributes:
        capability: The compute capability, such as 75 for a T4 or 90 for an H100.
        keeps_blocks_resident: Whether a kernel with a block for each multiprocessor is sure to have
            all its blocks running at once. Only then may they wait for each other.
    """

    capability: int
    multiprocessors: int
    keeps_blocks_resident: bool = True

    @classmethod
    def of(cls, devices: Sequence[Any]) -> "Gpu":
        """The minimum over JAX's devices, so that a kernel suits whichever of them runs it."""
        capability = min(int(each.compute_capability.replace(".", "")) for each in devices)
        count = min(getattr(each, "core_count", 0) for each in devices)
        # Under NVIDIA's Multi-Process Service, other processes hold multiprocessors too.
        is_shared = os.path.exists(os.environ.get("CUDA_MPS_PIPE_DIRECTORY", _DEFAULT_MPS_FOLDER))
        return cls(capability, count or _ASSUMED_MULTIPROCESSORS, count > 0 and not is_shared)


class Team(NamedTuple):
    """The threads that play one run: `threads`, a power of two, in each of `blocks` blocks."""

    threads: int = 1
    blocks: int = 1

    @property
    def size(self) -> int:
        return self.threads * self.blocks


def choose_team(results: Sequence[Node], state: Shape, runs: int, gpu: Gpu) -> Team:
    """A team large enough to keep a run's state in registers, and to occupy the whole device.

    Args:
        results: The result nodes of the kernel's graph.
        state: The shape of the largest array that changes between iterations.
        runs: The number of runs in the launch.
        gpu: The device.
    """
    nodes = topological_order(results)
    in_loops = (math.prod(x.space) for x in nodes if x.region.depth and x.op != "filled")
    entries = max(math.prod(state), max(in_loops, default=0) // MAX_IN_REGISTERS)
    if entries <= SMALL:
        return Team()
    to_fit = max(_carried_words(nodes) / _STATE_REGISTERS, entries / MAX_IN_REGISTERS)
    to_fill = min(gpu.multiprocessors * _BLOCK // runs, entries // _FEWEST_ENTRIES)
    threads = max(_power_of_two_above(min(to_fit, entries)), _power_of_two_above(to_fill + 1) // 2)
    if to_fit <= _BLOCK:
        return Team(min(threads, _BLOCK))
    blocks = max(1, min(gpu.multiprocessors // runs, entries // (_BLOCK * _FEWEST_IN_MANY_BLOCKS)))
    return Team(_BLOCK, blocks)


def _carried_words(nodes: Sequence[Node]) -> int:
    """The most 32-bit registers that one loop's carries of over 16 entries take in total."""
    words: collections.Counter[Region] = collections.Counter()
    for node in nodes:
        if node.op == "carry" and node.size > SMALL:
            words[node.region] += node.size * -(-node.dtype.itemsize // 4)
    return max(words.values(), default=0)


def _power_of_two_above(number: float) -> int:
    """The least power of two that is at least `number`."""
    return 1 << max(math.ceil(number) - 1, 0).bit_length()
