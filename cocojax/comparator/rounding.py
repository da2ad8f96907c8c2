"""How far a constraint may be missed, because its data are rounded.

Each is judged by the size of its own terms at the point. So neither the units nor a loose bound on
some other coordinate can excuse it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.geometry.convex_set import ConvexSet, reaches_of
from cocojax.geometry.functions import L1Distance, Several, SquaredDistance
from cocojax.geometry.tangents import slopes, tangents
from cocojax.numerics.safe import safe_norm
from cocojax.protocols import Function
from cocojax.pytree import working_dtype

# The share of its terms by which a search, whose arithmetic is float64's, may miss a constraint.
SEARCH_ROUNDING = 64 * float(np.finfo(np.float64).eps)
# At a point of zeros no term has any size, so this share of the domain's reach is added.
_LEAST_SIZE = 1e-6


def data_rounding() -> float:
    """The share of its terms by which rounding to the working precision may move a constraint."""
    return max(4 * float(np.finfo(working_dtype()).eps), SEARCH_ROUNDING)


def sizes_at(domain: ConvexSet, x: jax.Array) -> jax.Array:
    """The size of each coordinate."""
    return jnp.abs(x) + _LEAST_SIZE * SEARCH_ROUNDING / data_rounding() * reaches_of(domain)


def terms_of(g: Function, x: jax.Array, sizes: jax.Array) -> jax.Array:
    """For each of a round's constraints, the size of its tangent's terms at x.

    Their roundings are independent, so they add in squares.
    """
    if type(g) is Several:
        return jnp.concatenate([terms_of(part, x, sizes) for part in g.parts])
    values, gradients = tangents(g, x)
    constant = values - slopes(gradients, x)
    if isinstance(g, SquaredDistance | L1Distance):
        constant = jnp.abs(constant) + jnp.abs(jnp.ravel(g.offset))
    return jnp.hypot(safe_norm(gradients * sizes[None]), constant)
