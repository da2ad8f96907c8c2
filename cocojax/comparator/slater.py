"""Slater's condition: whether some point meets every constraint with room to spare."""

import jax
import jax.numpy as jnp

from cocojax.comparator.kernel import ON_CPU
from cocojax.comparator.rounding import data_rounding, sizes_at, terms_of
from cocojax.comparator.search import search
from cocojax.comparator.totals import Lengths
from cocojax.geometry.convex_set import ConvexSet
from cocojax.geometry.functions import Affine, Custom
from cocojax.geometry.tangents import values_at
from cocojax.jax_internals.batching import vmap
from cocojax.protocols import Function


def has_slack(domain: ConvexSet, constraints: Function, rounds: int) -> jax.Array:
    """Test Slater's condition at the point that minimises the largest constraint."""

    def worst(x: jax.Array, _: None) -> jax.Array:
        values = values_at(constraints, x, rounds)
        return values[jnp.argmax(values)]

    always_met = Affine(jnp.zeros((1, domain.dimension)), -jnp.ones(1))
    moves = Custom(worst), always_met
    x = search(domain, moves, Lengths(1, 1), jnp.zeros(()), fine=False, target=ON_CPU).action

    def has_room(g: Function) -> jax.Array:
        return jnp.ravel(g(x)) < -16 * data_rounding() * terms_of(g, x, sizes_at(domain, x))

    return vmap(has_room, axis_size=rounds)(constraints).all()
