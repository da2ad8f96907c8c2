"""Rules for Threefry keys. They translate JAX's own implementation, so draws match bit for bit."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.views import View, stacked
from cocojax.jax_internals.core import threefry_prng_impl as threefry
from cocojax.numerics.threefry import threefry2x32

# `expand(function, *views)` traces a JAX function at the views' shapes, and translates its jaxpr.
Expand = Callable[..., list[View]]


class Key(NamedTuple):
    """An array of keys, as one view for each of a key's two 32-bit words."""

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


def _vmapped(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    for _ in range(rank):
        function = jax.vmap(function)
    return function


def _seed(expand: Expand, seeds: View, *, impl: object) -> Key:
    return Key.of(*expand(_vmapped(threefry.seed, len(seeds.shape)), seeds))


def _split(expand: Expand, key: Key, *, shape: Sequence[int]) -> Key:
    split = _vmapped(lambda words: threefry.split(words, tuple(shape)), len(key.first.shape))
    return Key.of(*expand(split, key.words))


def _fold_in(expand: Expand, key: Key, data: View) -> Key:
    shape = np.broadcast_shapes(key.first.shape, data.shape)
    words = key.words.broadcast((*shape, 2))
    return Key.of(*expand(_vmapped(threefry.fold_in, len(shape)), words, data.broadcast(shape)))


def _bits(
    expand: Expand, key: Key, *, bit_width: int, shape: Sequence[int], num_streams: int = 1
) -> list[View]:
    if num_streams != 1:
        raise Declined("with several streams")

    def draw(words: jax.Array) -> jax.Array:
        return threefry.random_bits(words, bit_width, tuple(shape))

    return expand(_vmapped(draw, len(key.first.shape)), key.words)


def _hash(expand: Expand, *words: View) -> list[View]:
    shape = np.broadcast_shapes(*(word.shape for word in words))
    return expand(threefry2x32, *(word.broadcast(shape) for word in words))


def _counter(expand: Expand, *, shape: Sequence[int]) -> list[View]:
    """The high and low words of each entry's flat index. Under 2³¹ entries, the high is 0."""
    (low,) = expand(lambda: jnp.arange(np.prod(shape), dtype=np.uint32).reshape(shape))
    return [low.like(0).broadcast(shape), low]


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
