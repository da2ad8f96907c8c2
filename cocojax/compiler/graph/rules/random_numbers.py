"""Rules for Threefry keys. They translate JAX's own implementation, so draws match bit for bit."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.views import View, stacked
from cocojax.jax_internals.core import threefry_prng_impl as threefry
from cocojax.jax_internals.definitions import sampler
from cocojax.numerics.threefry import threefry2x32

# `expand(function, *operands)` traces a JAX function at their shapes, and translates its jaxpr.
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


def vmapped(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    for _ in range(rank):
        function = jax.vmap(function)
    return function


def _seed(expand: Expand, seeds: View, *, impl: object) -> Key:
    return Key.of(*expand(vmapped(threefry.seed, len(seeds.shape)), seeds))


def _split(expand: Expand, key: Key, *, shape: Sequence[int]) -> Key:
    split = vmapped(lambda words: threefry.split(words, tuple(shape)), len(key.first.shape))
    return Key.of(*expand(split, key.words))


def _fold_in(expand: Expand, key: Key, data: View) -> Key:
    shape = np.broadcast_shapes(key.first.shape, data.shape)
    words = key.words.broadcast((*shape, 2))
    return Key.of(*expand(vmapped(threefry.fold_in, len(shape)), words, data.broadcast(shape)))


def _bits(
    expand: Expand, key: Key, *, bit_width: int, shape: Sequence[int], num_streams: int = 1
) -> list[View]:
    if num_streams != 1:
        raise Declined("with several streams")

    def draw(words: jax.Array) -> jax.Array:
        return threefry.random_bits(words, bit_width, tuple(shape))

    return expand(vmapped(draw, len(key.first.shape)), key.words)


def _hash(expand: Expand, *words: View) -> list[View]:
    shape = np.broadcast_shapes(*(word.shape for word in words))
    return expand(threefry2x32, *(word.broadcast(shape) for word in words))


def _counter(expand: Expand, *, shape: Sequence[int]) -> list[View]:
    """The high and low words of each entry's flat index. Under 2³¹ entries, the high is 0."""
    (low,) = expand(lambda: jnp.arange(np.prod(shape), dtype=np.uint32).reshape(shape))
    return [low.like(0).broadcast(shape), low]


def _gamma(expand: Expand, key: Key, a: View, *, log_space: bool) -> list[View]:
    draw = _sampler("_gamma_impl_local", "_gamma_impl")
    return expand(partial(draw, log_space=log_space, use_vmap=True), key, a)


def _poisson(expand: Expand, key: Key, rate: View, *, dtype: np.dtype) -> list[View]:
    """JAX draws in two ways, and keeps Knuth's for a rate under 10. A constant needs only one."""
    if rate.number is None or not 0 < rate.number < 10:
        return expand(partial(_sampler("_poisson_impl_local"), dtype=dtype), key, rate)

    def draw(key: jax.Array, rate: jax.Array) -> jax.Array:
        return _sampler("_poisson_knuth")(key, rate, rate.shape, dtype, np.iinfo(dtype).max)

    return expand(vmapped(draw, len(key.first.shape)), key, rate)


def _sampler(*names: str) -> Callable[..., Any]:
    if (found := sampler(*names)) is None:
        raise Declined("in this version of jax")
    return found


RULES: dict[str, Callable[..., Any]] = {
    "random_seed": _seed,
    "random_split": _split,
    "random_fold_in": _fold_in,
    "random_bits": _bits,
    "random_gamma": _gamma,
    "random_poisson": _poisson,
    "random_wrap": lambda _, words, *, impl: Key.of(words),
    "random_unwrap": lambda _, key: key.words,
    "threefry2x32": _hash,
    "iota_2x32_shape": _counter,
}
