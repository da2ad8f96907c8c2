"""Sums that do not drift: a float32 total of 10⁶ terms would otherwise lose three digits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Scalar, working_dtype

# What rounding has taken from a policy's running sum, or None in a run too short for that to tell.
Remainder = jax.Array | None
# Up to here a plain float32 sum of equal terms is out by under 3 parts in 10⁴, and is faster.
_SHORT_RUN = 10_000


class Total(NamedTuple):
    """A running sum, `value + error`, where `error` holds what rounding took from `value`."""

    value: jax.Array
    error: jax.Array

    @classmethod
    def zeros(cls, shape: tuple[int, ...] = ()) -> "Total":
        return cls(jnp.zeros(shape), jnp.zeros(shape))

    @classmethod
    def of_two(cls, one: jax.Array, other: jax.Array) -> "Total":
        """Their exact sum, whichever is the larger: Knuth's TwoSum."""
        value = one + other
        taken = value - one
        return cls(value, (one - (value - taken)) + (other - taken))

    def plus(self, term: jax.Array) -> "Total":
        """Kahan's step. The error is zero but for rounding, so it has no derivative to carry."""
        term = term + self.error
        value = self.value + term
        return Total(value, jax.lax.stop_gradient(term - (value - self.value)))

    def plus_all(self, terms: jax.Array, add_up: Callable[..., jax.Array] = jnp.sum) -> "Total":
        """Add the terms along the first axis. With `jnp.cumsum`, give the total after each.

        The terms are rounded to a grid so coarse that they add up exactly, in any order.
        """
        shift = 2 * jnp.sum(jnp.abs(terms), axis=0, keepdims=True)
        coarse = (terms + shift) - shift
        whole, rest = add_up(coarse, axis=0), add_up(terms - coarse, axis=0)
        before, error = (jnp.broadcast_to(part, whole.shape) for part in self)
        value, lost = Total.of_two(before, whole)
        return Total(value, error + lost + rest).settled()

    def plus_up_to(self, term: jax.Array, most: Scalar) -> "Total":
        """`plus`, but capped at `most`."""
        total, most = self.plus(term), jax.lax.stop_gradient(most)
        over = total.value > most
        return Total(jnp.where(over, most, total.value), jnp.where(over, 0.0, total.error))

    def plus_unsettled(self, term: jax.Array) -> "Total":
        """A plain addition to `error`. Good to 10⁻⁵ if `settled` follows every few hundred."""
        return Total(self.value, self.error + term)

    def settled(self) -> "Total":
        """The same sum, with as much of `error` as possible moved into `value`."""
        return self.plus(jnp.zeros_like(self.value))

    def times(self, factor: Scalar) -> "Total":
        return Total(self.value * factor, self.error * factor)

    def minus(self, other: "Total") -> jax.Array:
        """The difference, accurate even where the two totals nearly cancel."""
        return (self.value - other.value) + (self.error - other.error)


def first_remainder(shape: tuple[int, ...], horizon: int | None) -> Remainder:
    is_long = horizon is None or horizon > _SHORT_RUN
    return jnp.zeros(shape) if is_long and working_dtype() == jnp.float32 else None


def added(
    value: jax.Array, remainder: Remainder, term: jax.Array, least: Scalar | None = None
) -> tuple[jax.Array, Remainder]:
    """value + term, raised to `least` if that is given, and its remainder."""
    total, lost = (value + term, None) if remainder is None else Total(value, remainder).plus(term)
    if least is None:
        return total, lost
    above = total > least
    return jnp.where(total <= least, least, total), None if lost is None else lost * above
