"""JAX's default random numbers, bit for bit. Its own functions on keys are translated."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.views import View, stacked
from cocojax.jax_internals.core import threefry_prng_impl as threefry
from cocojax.numerics.threefry import hashed

# Traces a function at the shapes of some views, and translates it on them.
Expand = Callable[..., list[View]]


class Key(NamedTuple):
    """An array of keys, as one array for each of their two words."""

    first: View
    second: View

    @classmethod
    def of(cls, words: View) -> "Key":
        last = len(words.shape) - 1
        return cls(words.row(last, 0), words.row(last, 1))

    @property
    def words(self) -> View:
        return stacked(self, len(self.first.shape))


Operand = View | Key


def _for_each(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    for _ in range(rank):
        function = jax.vmap(function)
    return function


def _seed(expand: Expand, seeds: View, *, impl: object) -> Key:
    return Key.of(*expand(_for_each(threefry.seed, len(seeds.shape)), seeds))


def _split(expand: Expand, key: Key, *, shape: Sequence[int]) -> Key:
    split = _for_each(lambda words: threefry.split(words, tuple(shape)), len(key.first.shape))
    return Key.of(*expand(split, key.words))


def _fold_in(expand: Expand, key: Key, data: View) -> Key:
    shape = np.broadcast_shapes(key.first.shape, data.shape)
    words = key.words.spread((*shape, 2))
    return Key.of(*expand(_for_each(threefry.fold_in, len(shape)), words, data.spread(shape)))


def _bits(
    expand: Expand, key: Key, *, bit_width: int, shape: Sequence[int], num_streams: int = 1
) -> list[View]:
    if num_streams != 1:
        raise Declined("with several streams")

    def draw(words: jax.Array) -> jax.Array:
        return threefry.random_bits(words, bit_width, tuple(shape))

    return expand(_for_each(draw, len(key.first.shape)), key.words)


def _hash(expand: Expand, *words: View) -> list[View]:
    shape = np.broadcast_shapes(*(word.shape for word in words))
    return expand(hashed, *(word.spread(shape) for word in words))


def _counter(expand: Expand, *, shape: Sequence[int]) -> list[View]:
    """The high and low words of each entry's flat index. No array here reaches the high one."""
    (low,) = expand(lambda: jnp.arange(np.prod(shape), dtype=np.uint32).reshape(shape))
    return [low.like(0).spread(shape), low]


RULES: dict[str, Callable[..., Any]] = {
    "random_seed": _seed,
    "random_split": _split,
    "random_fold_in": _fold_in,
    "random_bits": _bits,
    "random_wrap": lambda _, words, *, impl: Key.of(words),
    "random_unwrap": lambda _, key: key.words,
    "threefry2x32": _hash,
    "iota_2x32_shape": _counter,
}
