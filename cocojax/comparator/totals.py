"""Replacing the functions of all rounds by fewer functions that have the same sum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Array, Scalar, pytree_dataclass, static
from cocojax.geometry.experts import PerExpert
from cocojax.geometry.functions import Affine, Several, SquaredDistance
from cocojax.geometry.tangents import searched_at
from cocojax.jax_internals.batching import vmap
from cocojax.numerics.safe import safe_divide
from cocojax.numerics.summation import Total
from cocojax.protocols import Function


class Lengths(NamedTuple):
    """How many costs the offline problem has in its stack, and how many constraints."""

    costs: int
    constraints: int


def merged(costs: Function, rounds: int) -> tuple[Function, int]:
    """A stack of costs, and its length, which is 1 where their family allows."""
    if type(costs) not in (Affine, PerExpert, SquaredDistance):
        return costs, rounds
    if isinstance(costs, Affine):
        total: Function = Affine(jnp.sum(costs.a, 0), jnp.sum(costs.b))
    elif isinstance(costs, SquaredDistance):
        weights = jnp.asarray(costs.weight)[:, None]
        center = safe_divide(jnp.sum(weights * costs.center, 0), weights.sum())
        spread = jnp.sum(weights * (costs.center - center[None]) ** 2)
        total = SquaredDistance(center, weights.sum(), spread + jnp.sum(costs.offset))
    return jax.tree.map(lambda leaf: leaf[None], total), 1


def summed(constraints: Function, rounds: int, less: Scalar) -> Function:
    """Σ_t g_t − less, with a value for each of a round's constraints."""
    if isinstance(constraints, Several):
        return Several(tuple(summed(part, rounds, less) for part in constraints.parts))
    if isinstance(constraints, Affine):
        offsets = (
            total_of(constraints.b).value if jnp.ndim(constraints.b) else rounds * constraints.b
        )
        return Affine(total_of(constraints.a).value, jnp.asarray(offsets - less, dtype=float))
    return _Sum(constraints, jnp.asarray(less, dtype=float), rounds)


def total_of(terms: Array | Scalar) -> Total:
    """Their compensated sum along the first axis."""
    return Total.zeros(jnp.shape(terms)[1:]).plus_all(jnp.asarray(terms, dtype=float))


@pytree_dataclass
class _Sum:
    terms: Function
    less: jax.Array
    rounds: int = static()

    def __call__(self, x: jax.Array) -> jax.Array:
        values = vmap(searched_at, (0, None), axis_size=self.rounds)(self.terms, x)
        return values.sum(axis=0) - self.less
