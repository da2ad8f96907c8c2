"""What a function knows about itself on a domain."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from cocojax.core.members import offers
from cocojax.core.pytree import Array, Scalar
from cocojax.geometry.convex_set import ConvexSet
from cocojax.protocols import Function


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


class HasConstants(Protocol):
    """A function that works out its constants, or gives None if it cannot."""

    def constants(self, domain: ConvexSet, /) -> Constants | None: ...


class HasExactConstants(Protocol):
    """One that says whether they are attained, on a domain that `has_exact_extent`."""

    @property
    def exact_constants(self) -> bool: ...


class HasLeast(Protocol):
    """One whose least value on the domain may be above the `low` of its constants."""

    def least(self, domain: ConvexSet, /) -> jax.Array: ...


def constants_of(function: Function, domain: ConvexSet) -> Constants | None:
    return function.constants(domain) if offers(function, HasConstants) else None


def has_exact_constants(function: Function, domain: ConvexSet | None = None) -> bool:
    """Whether the constants that it works out are attained on the domain, and not just bounds."""
    exact = offers(function, HasExactConstants) and function.exact_constants
    return exact and (domain is None or domain.has_exact_extent)
