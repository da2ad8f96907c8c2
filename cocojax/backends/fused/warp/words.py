"""The kernel's operands and results, each packed into one array of 32-bit words.

A GPU limits the bytes of a kernel's arguments, and a run has about a hundred arrays. Within an
array the runs vary fastest, so that neighbouring threads touch neighbouring words.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.backends.interface import Declined

WORD = np.dtype(np.uint32)
# The kernel's addresses are 32-bit integers.
_MOST_WORDS = 2**31 - 1


class Section(NamedTuple):
    """Where one array lies.

    Attributes:
        start: Its first word.
        shape: That of one run's array.
        sizes: That of each batch of runs, or None if the runs of that batch share the array.
    """

    start: int
    shape: tuple[int, ...]
    dtype: np.dtype
    sizes: tuple[int | None, ...]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(size for size in self.sizes if size is not None)

    @property
    def stop(self) -> int:
        return self.start + math.prod((*self.shape, *self.batch_shape)) * words_in(self.dtype)

    def packed(self, array: jax.Array) -> jax.Array:
        """From an array that has the batches' axes first."""
        batches = range(len(self.batch_shape))
        array = jnp.moveaxis(array, batches, [-1 - axis for axis in batches])
        if self.dtype.itemsize < WORD.itemsize:
            return array.astype(WORD).ravel()
        return jax.lax.bitcast_convert_type(array, WORD).ravel()

    def spread(self, array: jax.Array, source: "Section") -> jax.Array:
        """An array that suits another section, repeated along the batches that only this has."""
        sizes = zip(source.sizes, self.sizes, strict=True)
        shape = [before or 1 for before, now in sizes if now]
        return jnp.broadcast_to(
            array.reshape((*shape, *self.shape)), (*self.batch_shape, *self.shape)
        )

    def unpacked(self, words: jax.Array) -> jax.Array:
        batches, pair = range(len(self.batch_shape)), (2,) * (self.dtype.itemsize == 8)
        own = words[self.start : self.stop].reshape((*self.shape, *self.batch_shape[::-1], *pair))
        if self.dtype.itemsize < WORD.itemsize:
            array = own.astype(self.dtype)
        else:
            array = jax.lax.bitcast_convert_type(own, self.dtype)
        return jnp.moveaxis(array, [-1 - axis for axis in batches], batches)


def words_in(dtype: np.dtype) -> int:
    return max(1, dtype.itemsize // WORD.itemsize)


def laid_out(
    kinds: Sequence[jax.core.ShapedArray], sizes: Sequence[int], has_axes: Sequence[Sequence[bool]]
) -> list[Section]:
    """End to end. `has_axes` says, for each batch, which of the arrays have its axis."""
    sections: list[Section] = []
    for place, kind in enumerate(kinds):
        own = tuple(size if has[place] else None for size, has in zip(sizes, has_axes, strict=True))
        sections.append(Section(length_of(sections), kind.shape, np.dtype(kind.dtype), own))
    if length_of(sections) > _MOST_WORDS:
        raise Declined(f"arrays of {length_of(sections):,} numbers over all the runs")
    return sections


def length_of(sections: Sequence[Section]) -> int:
    return sections[-1].stop if sections else 0
