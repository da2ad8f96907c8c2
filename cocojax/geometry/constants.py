"""What a function knows about itself on a domain."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cocojax.geometry.convex_set import ConvexSet
from cocojax.pytree import Array, Scalar


class Constants(NamedTuple):
    """Bounds that hold on a domain. For several functions they hold for each.

    Attributes:
        lipschitz: G.
        smoothness: M; infinite if there is a kink.
        low: A lower bound on the values.
        high: An upper bound on the values.
        self_bounding: Whether it is M-smooth and non-negative on all of R^d.
        strong_convexity: μ.
    """

    lipschitz: Array | Scalar
    smoothness: Array | Scalar
    low: Array | Scalar
    high: Array | Scalar
    self_bounding: bool | Array
    strong_convexity: Array | Scalar = 0.0

    def reduced(self) -> "Constants":
        """One set of bounds for all those along the fields' axes."""
        return Constants(
            jnp.max(self.lipschitz),
            jnp.max(self.smoothness),
            jnp.min(self.low),
            jnp.max(self.high),
            jnp.all(self.self_bounding),
            jnp.min(self.strong_convexity),
        )


NO_SMOOTHNESS = math.inf


def constants_of(function: Any, domain: ConvexSet) -> Constants | None:
    """The function's constants, or None if it cannot work them out."""
    return function.constants(domain) if hasattr(function, "constants") else None


def has_exact_constants(function: Any, domain: ConvexSet) -> bool:
    """Whether the constants that it works out are attained on the domain, and not just bounds."""
    return domain.has_exact_extent and getattr(function, "exact_constants", False)


def over_rows(method: Any, rows: Any) -> jax.Array:
    """A domain's method of one vector, applied along the last axis of `rows`."""
    return functools.reduce(lambda f, _: jax.vmap(f), rows.shape[1:], method)(jnp.asarray(rows))
