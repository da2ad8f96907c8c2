"""How many runs one call of a compiled program plays, and how they lie in memory."""

import math
from typing import NamedTuple

import numpy as np

POLICY, ADVERSARY, SEED = range(3)

# On a CPU, LLVM vectorises a loop over lanes only from about 32 of them, and a tile is fastest
# while the few arrays that a round touches stay in the L1 and L2 caches.
_LEAST_VECTORISED = 32
_LANES = 64
_CPU_STATE_VALUES = 2**17
_ACCELERATOR_STATE_VALUES = 2**22
_CPU_TILE_BYTES = 2**28
# A program's peak memory, as a multiple of the size of its runs.
PEAK_OVER_RESIDENT = 8
# One call plays several small tiles, up to about a third of a second's work. That spreads the cost
# of the call and of its file, while each worker still gets enough calls to finish with the others.
_CALL_UPDATES, _CALL_BYTES, _CALL_TILES, _CALLS_A_WORKER = 2**27, 2**25, 512, 8
# Where the rounds are quick, a millisecond for each call matters more than finishing together.
_QUICK_CALLS_A_WORKER = 2
# However small its state, a round costs as much as 256 updates of one entry.
LEAST_ROUND_UPDATES = 256


class Tiling(NamedTuple):
    """A block of policies × adversaries × seeds, cut into tiles of one shape.

    Attributes:
        counts: The block's size along the three axes.
        shape: A tile's size along them.
        axes: The axes along which a tile has several runs, the contiguous one in memory first.
    """

    counts: tuple[int, ...]
    shape: tuple[int, ...]
    axes: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of tiles."""
        return math.prod(self._along_axes)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """A tile's size along `axes`."""
        return tuple(self.shape[axis] for axis in self.axes)

    def positions(self, tiles: np.ndarray | int) -> list[np.ndarray]:
        """Along each axis, a row of positions for each tile. The last may reach beyond the end."""
        places = np.unravel_index(tiles, self._along_axes)
        return [
            np.add.outer(np.asarray(place) * size, np.arange(size))
            for place, size in zip(places, self.shape, strict=True)
        ]

    @property
    def _along_axes(self) -> tuple[int, ...]:
        return tuple(-(-n // size) for n, size in zip(self.counts, self.shape, strict=True))


def choose_tiling(
    counts: tuple[int, int, int],
    state_values: int,
    run_bytes: int,
    workers: int,
    on_cpu: bool,
    memory: int,
) -> Tiling:
    """Tile a block whose runs each update `state_values` numbers and hold `run_bytes`."""
    tile_bytes = memory // (2 * PEAK_OVER_RESIDENT)  # One is played while another is fetched.
    tile_bytes = min(tile_bytes, _CPU_TILE_BYTES) if on_cpu else tile_bytes
    room = (_CPU_STATE_VALUES if on_cpu else _ACCELERATOR_STATE_VALUES) // state_values
    per_worker = math.ceil(math.prod(counts) / workers)
    if state_values <= _LANES and max(counts) >= _LEAST_VECTORISED:
        per_worker = max(per_worker, _LEAST_VECTORISED)  # A narrower tile is no faster.
    room = min(room, tile_bytes // run_bytes, per_worker)
    if on_cpu:
        room = min(room, _LANES)
    if on_cpu and state_values * _LEAST_VECTORISED > _CPU_STATE_VALUES:
        room = 1  # Too few runs would fit to fill a vector, and one run's arrays fill it anyway.
    room = max(room, 1)

    # Policies come first, since those in a tile share their draws.
    wide_enough = [axis for axis in range(3) if counts[axis] >= _LEAST_VECTORISED]
    contiguous = wide_enough[0] if wide_enough else int(np.argmax(counts))
    order = (contiguous, *(axis for axis in range(3) if axis != contiguous))

    shape = [1, 1, 1]
    shape[contiguous] = _even_share(counts[contiguous], min(room, _LANES))
    for axis in (POLICY, contiguous, SEED, ADVERSARY):
        shape[axis] = _even_share(counts[axis], room * shape[axis] // math.prod(shape))
    return Tiling(counts, tuple(shape), tuple(axis for axis in order if shape[axis] > 1))


def tiles_per_call(
    tiles: int, tile_updates: int, tile_bytes: int, workers: int, is_quick: bool
) -> int:
    """How many tiles a device plays in one call, given each one's work and size.

    A few tiles are played one at a time, so that one program serves for any such number of them.
    """
    most = (_CALL_UPDATES // tile_updates, _CALL_BYTES // tile_bytes, _CALL_TILES)
    share = tiles // (_CALLS_A_WORKER * workers)
    if is_quick and share > 1:
        share = math.ceil(tiles / (_QUICK_CALLS_A_WORKER * workers))
    if (size := max(1, min(*most, share))) == 1:
        return 1
    # A short last call would be padded, and an odd one would leave the other workers idle.
    return math.ceil(tiles / (workers * math.ceil(tiles / (workers * size))))


def _even_share(count: int, most: int) -> int:
    """The size that covers `count` in the fewest tiles, with little left over."""
    size = math.ceil(count / math.ceil(count / most))
    return min(most, 8 * math.ceil(size / 8)) if size > _LEAST_VECTORISED else size
