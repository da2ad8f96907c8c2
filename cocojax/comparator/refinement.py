"""Refining a polytope that has equalities from float32 to the search's float64.

Such a polytope is stored as a centre and a basis. In float32, those violate the equalities by a
fraction of the whole polytope's size, which is too much if its bounds are loose.
"""

import jax
import jax.numpy as jnp

from cocojax.core.pytree import rebuilt
from cocojax.geometry.box import Box
from cocojax.geometry.convex_set import ConvexSet, reaches_of
from cocojax.geometry.polytope import Polytope
from cocojax.identity.arithmetic import widened
from cocojax.numerics.linear_algebra import thin_svd
from cocojax.numerics.safe import safe_divide, safe_norm

# The fraction of a row's size that float32's rounding can account for.
_NEGLIGIBLE = 1e-5
_PASSES = 3


def refined(domain: ConvexSet) -> ConvexSet:
    if type(domain) is not Polytope or domain._slice is None or not widened.value:
        return domain
    a, b, center, basis = jnp.asarray(domain.a), domain.b, domain.center, jnp.asarray(domain._basis)
    # A coordinate that is fixed has no width, but its equalities must still count.
    units = reaches_of(domain) + _NEGLIGIBLE * jnp.abs(center)
    reaches = reaches_of(domain._slice)

    # An inequality that is the same all over the slice is an equality, or else never binds.
    sizes = safe_norm(a * units[None])
    is_level = safe_norm(a @ basis * reaches[None]) <= _NEGLIGIBLE * sizes
    is_tight = is_level & (b - a @ center <= _NEGLIGIBLE * (sizes + jnp.abs(b)))
    rows = jnp.concatenate([jnp.asarray(domain.a_eq), a * is_tight[:, None]])
    levels = jnp.concatenate([jnp.asarray(domain.b_eq), b * is_tight])

    inverse = _inverse(rows, units, rank=basis.shape[0] - basis.shape[1])
    center, basis = center - inverse @ (rows @ center - levels), basis - inverse @ (rows @ basis)
    for _ in range(_PASSES):  # Newton's steps to an orthonormal basis of the same span.
        basis = 1.5 * basis - 0.5 * basis @ (basis.T @ basis)

    margin = reaches * (1 + _NEGLIGIBLE)
    inner = {
        "a": jnp.where(is_level[:, None], jnp.eye(1, basis.shape[1]), a @ basis),
        "b": jnp.where(is_level, 2 * margin[0], b - a @ center),
        "_box": rebuilt(Box, lower=-margin, upper=margin),
        "_vertices": None,
    }
    part = rebuilt(Polytope, **vars(domain._slice) | inner)
    return rebuilt(Polytope, **vars(domain) | {"_center": center, "_basis": basis, "_slice": part})


def _inverse(rows: jax.Array, units: jax.Array, rank: int) -> jax.Array:
    """The pseudo-inverse of the rows. Its steps are the shortest when measured in those units."""
    weights = safe_divide(1.0, safe_norm(rows * units[None]))
    left, values, right = thin_svd(weights[:, None] * rows * units[None])
    kept = (jnp.arange(values.size) < rank) & (values > _NEGLIGIBLE)
    return (
        units[:, None] * (right.T * safe_divide(1.0 * kept, values)[None]) @ left.T * weights[None]
    )
