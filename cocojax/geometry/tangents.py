"""A round's constraints as a vector: their values, their gradients and their shape."""

from typing import Any

import jax
import jax.numpy as jnp

from cocojax.geometry.functions import Affine, Several, SquaredHinge
from cocojax.protocols import Function


def tangents(g: Function, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The m values at x, and the (m, d) gradients."""
    values = jnp.ravel(g(x))
    gradients = jnp.asarray(g.a) if isinstance(g, Affine) else jax.jacrev(g)(x)
    return values, gradients.reshape(values.size, x.size)


def weighted_sum(weights: jax.Array, gradients: jax.Array) -> jax.Array:
    """Σ_i weights_i·gradients_i. A matrix product would not fuse, and is TF32 on a GPU."""
    return jnp.sum(weights[:, None] * gradients, axis=0)


def slopes(gradients: jax.Array, direction: jax.Array) -> jax.Array:
    """Each gradient's inner product with `direction`."""
    return jnp.sum(gradients * direction[None], axis=1)


def is_affine(g: Any) -> bool:
    """Whether every constraint is known to be affine."""
    return all(map(is_affine, g.parts)) if isinstance(g, Several) else isinstance(g, Affine)


def with_sharp_boundary(g: Any) -> Any:
    """Constraints with the same feasible set. A squared hinge has no slope at its boundary."""
    if isinstance(g, Several):
        return Several(tuple(map(with_sharp_boundary, g.parts)))
    return Affine(g.a, g.b) if isinstance(g, SquaredHinge) else g
