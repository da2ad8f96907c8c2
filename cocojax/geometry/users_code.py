"""Calls to all that the library may use of a user's domain or function, for `code_of` to trace."""

from collections.abc import Callable

import jax

from cocojax.core.members import offers
from cocojax.core.pytree import PyTree
from cocojax.geometry.constants import HasLeast, constants_of, has_exact_constants
from cocojax.geometry.convex_set import ConvexSet
from cocojax.identity.sealed import class_of
from cocojax.identity.structure import Structure, is_built_in
from cocojax.protocols import Function


def domain_methods(domain: ConvexSet, x: jax.Array) -> PyTree:
    """The three basic members, and the others where the user has written them."""
    if Structure(domain).is_built_in:
        return None
    others: dict[str, Callable[[], PyTree]] = {
        "dimension": lambda: domain.dimension,
        "has_exact_extent": lambda: domain.has_exact_extent,
        "rounding_distance": lambda: domain.rounding_distance,
        "distance_outside": lambda: domain.distance_outside(x),
        "contains": lambda: domain.contains(x),
        "support": lambda: domain.support(x),
        "farthest": lambda: (domain.farthest(x, 1), domain.farthest(x, 2)),
        "excess": lambda: domain.excess(x),
        "span": lambda: domain.span(),
        "bounding_box": lambda: domain.bounding_box(),
    }
    classes = [kind for kind in class_of(domain).__mro__ if not is_built_in(kind)]
    written = [name for name in others if any(name in vars(kind) for kind in classes)]
    basic = domain.center, domain.diameter, domain.project(x)
    return basic, {name: unless_it_fails(others[name]) for name in written}


def function_methods(function: Function, domain: ConvexSet, x: jax.Array) -> PyTree:
    """Its value, and what it says of itself on the domain."""
    if Structure(function).is_built_in:
        return None
    constants = unless_it_fails(lambda: constants_of(function, domain))
    least = unless_it_fails(function.least, domain) if offers(function, HasLeast) else None
    return function(x), constants, least, has_exact_constants(function)


def unless_it_fails(method: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """For a method that a run may never call. If it does, the method will fail there too."""
    try:
        return method(*arguments)
    except Exception:
        return None
