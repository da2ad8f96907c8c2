"""The tolerance on a constraint, which allows for the rounding of its data.

A constraint's "terms" at a point are the products a_i·x_i and the constant b of its tangent there.
The tolerance is a fraction of their size. So it does not depend on the units, or on how loose the
bounds of some other coordinate are.
"""

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import working_dtype
from cocojax.geometry.convex_set import ConvexSet, reaches_of
from cocojax.geometry.functions import L1Distance, Several, SquaredDistance
from cocojax.geometry.tangents import slopes, tangents
from cocojax.numerics.safe import safe_norm
from cocojax.protocols import Function

# The tolerance that a search needs for its own float64 arithmetic, relative to the terms.
SEARCH_ROUNDING = 64 * float(np.finfo(np.float64).eps)
# At x = 0 all the products vanish, so this fraction of the domain's half-width is added to |x|.
_LEAST_SIZE = 1e-6


def data_rounding() -> float:
    """How far rounding to the working precision may move a constraint, relative to its terms."""
    return max(4 * float(np.finfo(working_dtype()).eps), SEARCH_ROUNDING)


def sizes_at(domain: ConvexSet, x: jax.Array) -> jax.Array:
    """The magnitude of each coordinate, which is never quite zero."""
    return jnp.abs(x) + _LEAST_SIZE * SEARCH_ROUNDING / data_rounding() * reaches_of(domain)


def terms_of(g: Function, x: jax.Array, sizes: jax.Array) -> jax.Array:
    """For each of a round's constraints, the size of its tangent's terms at x.

    Their rounding errors are independent, so they add in squares.
    """
    if type(g) is Several:
        return jnp.concatenate([terms_of(part, x, sizes) for part in g.parts])
    values, gradients = tangents(g, x)
    constant = values - slopes(gradients, x)
    if isinstance(g, SquaredDistance | L1Distance):
        constant = jnp.abs(constant) + jnp.abs(jnp.ravel(g.offset))
    return jnp.hypot(safe_norm(gradients * sizes[None]), constant)
