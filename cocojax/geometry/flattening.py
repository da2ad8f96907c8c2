"""Problems on matrices or pytrees as problems on vectors, which are all that a policy sees."""

import dataclasses
import math
from typing import Any

import jax

from cocojax.core.errors import InputError
from cocojax.core.pytree import PyTree, pytree_dataclass, static
from cocojax.core.shape import Shape
from cocojax.geometry.convex_set import as_convex_set, shape_of_points
from cocojax.geometry.functions import Custom, Family, Several
from cocojax.identity.sealed import opened, sealed
from cocojax.protocols import AdaptiveAdversary, Function, Problem


def flat_problem(problem: Problem) -> Problem:
    shape = shape_of_points(problem.domain)
    constraint = problem.constraint and on_vectors(problem.constraint, shape)
    domain = as_convex_set(problem.domain) if shape else sealed(problem.domain)
    if domain is problem.domain and constraint is problem.constraint:
        return problem
    shape = shape or problem.shape
    return dataclasses.replace(problem, domain=domain, constraint=constraint, shape=shape)


def on_vectors(function: Function, shape: Shape | None) -> Function:
    """A family takes a matrix for each of its rows, or else the coordinates as they lie."""
    function = sealed(function)
    if shape is None:
        return function
    if isinstance(function, Several):
        return Several(tuple(on_vectors(part, shape) for part in function.parts))
    if not isinstance(function, Family):
        return Custom(_Unflattening(shape), function)
    leaves, structure = jax.tree.flatten(function)
    size, own = sum(map(math.prod, shape.shapes)), shape.shapes[0]
    if leaves and shape.is_array and jax.numpy.shape(leaves[0])[-len(own) :] == own:
        return jax.tree.unflatten(structure, [shape.flatten(leaves[0]), *leaves[1:]])
    if leaves and jax.numpy.shape(leaves[0])[-1:] != (size,):
        raise InputError(
            f"The first array of {type(function).__name__} does not fit actions of the shape "
            f"{shape}. Its last axes must have that shape. Or use Custom(fn, data)."
        )
    return function


def as_given(function: Any) -> Any:
    """What `on_vectors` made it from, or for a family one that serves as well."""
    if isinstance(function, Several):
        return Several(tuple(map(as_given, function.parts)))
    wrapped = isinstance(function, Custom) and isinstance(function.fn, _Unflattening)
    return function.data if wrapped else function


@dataclasses.dataclass(frozen=True)
class _Unflattening:
    shape: Shape

    def __call__(self, x: jax.Array, function: Function) -> jax.Array:
        return function(self.shape.unflatten(x))


@pytree_dataclass
class FlatResponder:
    """An adaptive adversary that is shown vectors. What it returns has only numbers as leaves."""

    given: AdaptiveAdversary[Any]
    shape: Shape | None = static()

    def init(self, problem: Problem) -> PyTree:
        if self.shape:
            own = self.given.problem(problem.known_horizon).domain
            problem = dataclasses.replace(problem, domain=own)
        return sealed(self.given.init(problem))

    def respond(self, memory: PyTree, drawn: PyTree, x: jax.Array) -> tuple[PyTree, ...]:
        action = self.shape.unflatten(x) if self.shape else x
        memory, f, g = self.given.respond(opened(memory), opened(drawn), action)
        return sealed(memory), on_vectors(f, self.shape), on_vectors(g, self.shape)
