"""JAX's own types. The rest of the package imports them from here."""

from typing import TYPE_CHECKING

from jax.core import ShapedArray, Tracer
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.extend.random import threefry_prng_impl

# From jax 0.11 a Jaxpr holds its own constants, and ClosedJaxpr is an alias that is due to go.
JAXPR_HOLDS_CONSTS = hasattr(Jaxpr, "with_consts")

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr
else:
    ClosedJaxpr = Jaxpr if JAXPR_HOLDS_CONSTS else core.ClosedJaxpr

__all__ = [
    "JAXPR_HOLDS_CONSTS",
    "ClosedJaxpr",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Primitive",
    "ShapedArray",
    "Tracer",
    "Var",
    "threefry_prng_impl",
]
