"""The offline problem: the convex optimisation over all rounds that defines the comparator."""

import math

import jax
import jax.numpy as jnp

from cocojax.comparator.rounding import terms_of
from cocojax.comparator.totals import Lengths, merged
from cocojax.geometry.convex_set import ConvexSet
from cocojax.geometry.tangents import searched_at, values_at, with_sharp_boundary
from cocojax.jax_internals.batching import vmap
from cocojax.jax_internals.jaxprs import equations, has_loop, shape_of
from cocojax.numerics.safe import safe_norm
from cocojax.protocols import Domain, Function, Move

# √x and x·ln x have an infinite slope at 0. A point is moved inwards by this fraction to avoid it.
_INWARDS = 1e-30
_FEW_NUMBERS = 256


class Offline:
    """The least cost within the budget, or with `least_violation` the least total violation.

    Attributes:
        summed: Whether the violations are added up, rather than each held to zero.
    """

    def __init__(
        self,
        domain: ConvexSet,
        moves: Move,
        lengths: Lengths,
        budget: jax.Array,
        least_violation: jax.Array,
    ) -> None:
        self.domain, self.constraints = domain, moves[1]
        self.costs, count = merged(moves[0], lengths.costs)
        self.lengths = lengths._replace(costs=count)
        self.least_violation, self.budget = least_violation, jnp.where(least_violation, 0, budget)
        self.summed = least_violation | (budget > 0)

    def costs_at(self, x: jax.Array) -> jax.Array:
        each = vmap(searched_at, (0, None), axis_size=self.lengths.costs)
        return each(self.costs, x)[:, 0]

    def signed_at(self, x: jax.Array) -> jax.Array:
        """The constraints' values, of shape (T, m)."""
        each = vmap(self.signed, (0, None), axis_size=self.lengths.constraints)
        return each(self.constraints, x)

    def signed(self, g: Function, x: jax.Array) -> jax.Array:
        """One round's constraint values."""
        sharp, values = with_sharp_boundary(g), searched_at(g, x)
        return values if sharp is g else jnp.where(self.summed, values, searched_at(sharp, x))

    def sharp_at(self, x: jax.Array) -> jax.Array:
        """`signed_at` where the violations are not `summed`."""
        each = vmap(searched_at, (0, None), axis_size=self.lengths.constraints)
        return each(with_sharp_boundary(self.constraints), x)

    def terms_at(self, x: jax.Array, sizes: jax.Array) -> jax.Array:
        """The size of each constraint's terms, in the shape of `signed_at`. See rounding.py."""
        each = vmap(terms_of, (0, None, None), axis_size=self.lengths.constraints)
        return each(with_sharp_boundary(self.constraints), x, sizes)

    def terms_of_total(self, gradient: jax.Array, sizes: jax.Array) -> jax.Array:
        """The size of the terms of (total violation − budget), which has that gradient."""
        return jnp.hypot(safe_norm(gradient * sizes), self.budget)

    def objective(self, x: jax.Array, signed: jax.Array) -> jax.Array:
        return jnp.where(self.least_violation, total_violation(signed), self.costs_at(x).sum())


def is_cheap(moves: Move, lengths: Lengths, x: jax.Array) -> bool:
    """Whether evaluating all the functions reads only a few hundred numbers."""
    if sum(leaf.size for leaf in jax.tree.leaves(moves)) > _FEW_NUMBERS:
        return False
    traced = jax.make_jaxpr(lambda: list(map(values_at, moves, (x, x), lengths)))()
    read = (math.prod(shape_of(each)) for eqn in equations(traced) for each in eqn.invars)
    return not has_loop(traced) and sum(read) <= 8 * _FEW_NUMBERS


def just_inside(domain: Domain, x: jax.Array) -> jax.Array:
    """A point of the domain, moved off any bound of zero."""
    return x + _INWARDS * (domain.center - x)


def total_violation(signed: jax.Array) -> jax.Array:
    """Σ_t max(0, max_i g_ti). Its gradient takes one constraint a round, even if several tie."""
    if signed.shape[1] > 1:
        is_worst = jnp.arange(signed.shape[1])[None] == signed.argmax(1)[:, None]
        signed = jnp.where(is_worst, signed, 0).sum(1)
    return jax.nn.relu(signed).sum()
