"""Rules for sorting and `top_k`, with no branches. Both are always stable."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cocojax.compiler.graph.rules.arithmetic import total_order_key
from cocojax.compiler.graph.rules.random_numbers import Expand
from cocojax.compiler.graph.views import INDEX, View, iota, reduced, select, shifted

# XLA is faster at sorting over 128 entries, and at a `top_k` of more entries if k is over 16, or if
# k passes over them would visit over 65,536.
_LONG_SORT, _MANY_LARGEST, _MANY_VISITS = 128, 16, 2**16


def _sort(_: Expand, *operands: View, dimension: int, is_stable: bool, num_keys: int) -> list[View]:
    if operands[0].shape[dimension] > _LONG_SORT:
        operands[0].root.slow.append("a long sort")
    order = _ascending([_sorting_key(x) for x in operands[:num_keys]], dimension)
    return [_taken(x, order, dimension) for x in operands]


def _ascending(keys: Sequence[View], axis: int) -> View:
    """The positions that sort some integers. An entry's rank is the number that go before it."""
    shape = keys[0].shape

    def as_own(x: View) -> View:
        return x.broadcast((shape[axis], *shape))

    def as_other(x: View) -> View:
        axes = [0 if each == axis else each + 1 for each in range(len(shape))]
        return x.broadcast((shape[axis], *shape), axes)

    position = iota(keys[0].root, shape, axis)
    goes_before = as_other(position) < as_own(position)
    for key in reversed(keys):
        other, own = as_other(key), as_own(key)
        goes_before = (other < own) | (other.equals(own) & goes_before)
    rank = reduced("add", goes_before.astype(INDEX), [0])
    return reduced(
        "max", select(as_other(rank).equals(as_own(position)), as_other(position), 0), [0]
    )


def _sorting_key(x: View) -> View:
    """`lax.sort` takes 0 and −0 to be equal, and puts every NaN last."""
    if x.dtype.kind != "f":
        return x
    return total_order_key(select(x.equals(0), 0, select(x.differs(x), jnp.nan, x)))


def _top_k(expand: Expand, x: View, *, k: int, axis: int, is_stable: bool = True) -> list[View]:
    """Unlike `lax.sort`, this puts −0 below 0, and a NaN with its sign bit set below −∞."""
    keys = x.astype(INDEX) if x.dtype.kind == "b" else total_order_key(x)
    length = x.shape[axis]
    if length <= (_LONG_SORT if k > _MANY_LARGEST else 4 * k) or not k:
        order = _ascending([~keys], axis).part(axis, 0, k)
    else:
        if k > _MANY_LARGEST or k * length > _MANY_VISITS:
            x.root.slow.append("a large top_k")
        (order,) = expand(partial(_largest_first, k=k, axis=axis), keys)
    return [_taken(x, order, axis), order]


@partial(jax.jit, static_argnames=("k", "axis"))
def _largest_first(keys: jax.Array, k: int, axis: int) -> jax.Array:
    """The positions of the k largest of some integers, found one after another."""
    position = lax.broadcasted_iota(jnp.int32, keys.shape, axis)
    limits, end = jnp.iinfo(keys.dtype), keys.shape[axis]

    def following(
        last: tuple[jax.Array, jax.Array], _: None
    ) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        is_left = (keys < last[0]) | ((keys == last[0]) & (position > last[1]))
        key = jnp.where(is_left, keys, keys.dtype.type(limits.min)).max(axis, keepdims=True)
        found = jnp.where(is_left & (keys == key), position, end).min(axis, keepdims=True)
        return (key, found), found.squeeze(axis)

    shape = (*keys.shape[:axis], 1, *keys.shape[axis + 1 :])
    start = jnp.full(shape, keys.dtype.type(limits.max)), jnp.full(shape, -1, jnp.int32)
    return jnp.moveaxis(lax.scan(following, start, length=k)[1], 0, axis)


def _taken(x: View, positions: View, axis: int) -> View:
    """Like `jnp.take_along_axis`. The positions must be in range."""
    if not positions.size:
        return x.broadcast(positions.shape)
    return shifted(x.part(axis, 0, 1).broadcast(positions.shape), [(positions, x.strides[axis])])


RULES: dict[str, Callable[..., Any]] = {"sort": _sort, "top_k": _top_k}
