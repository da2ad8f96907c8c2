"""Keeping each batch of matrix factorisations small, so that jaxlib cannot deadlock on a CPU.

jaxlib hands a large batch to XLA's thread pool, and waits for it on a thread of that same pool.
Once every thread waits like that, the process hangs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from cocojax.jax_internals.core import ClosedJaxpr, Jaxpr, JaxprEqn
from cocojax.jax_internals.jaxprs import (
    AnyJaxpr,
    as_function,
    bind,
    body_of,
    equations,
    shape_of,
    with_equations,
)
from cocojax.jax_internals.runtime import chosen_platform
from cocojax.jax_internals.settings import settings_of

T = TypeVar("T")

# The primitives that call LAPACK. The first operand of each is a matrix, or a batch of them.
_LAPACK = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
_LAPACK |= {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"}
# The most m·n·min(m, n) of a batch, well under where jaxlib starts to share one out.
_BATCH_WORK = 5_000

# Splitting the batches takes an extra trace, so it starts only once a user's code has factorised.
_has_seen_factorisation = False


def look_for_factorisations(users_code: AnyJaxpr) -> None:
    global _has_seen_factorisation
    names = (equation.primitive.name for equation in equations(users_code))
    _has_seen_factorisation = _has_seen_factorisation or not _LAPACK.isdisjoint(names)


def map_in_small_batches(function: Callable[..., T], *arrays: jax.Array) -> T:
    """Map a factorisation over the leading axes of the first array, which the others share."""
    batch = arrays[0].shape[:-2]
    size = _batch_size([array.shape[len(batch) :] for array in arrays])
    flat = [array.reshape(math.prod(batch), *array.shape[len(batch) :]) for array in arrays]
    if math.prod(batch) <= size:
        results = jax.vmap(function)(*flat)
    else:
        results = jax.lax.map(lambda each: function(*each), flat, batch_size=size)
    return jax.tree.map(lambda result: result.reshape(*batch, *result.shape[1:]), results)


def call_with_small_batches(function: Callable[[], T]) -> T:
    """`function()`, with every large batch in it split up. Call it outside all our `vmap`s."""
    if not (_has_seen_factorisation and chosen_platform() == "cpu"):
        return function()
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), as_function(_split(jaxpr))())


def _batch_size(shapes: list[tuple[int, ...]]) -> int:
    work = max(math.prod(shape) * min(shapes[0]) for shape in shapes)
    return max(1, _BATCH_WORK // max(work, 1))


def _is_large_batch(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in _LAPACK:
        return False
    shapes = list(map(shape_of, equation.invars))
    batch = shapes[0][:-2]
    return math.prod(batch) > _batch_size([shape[len(batch) :] for shape in shapes])


def _split(value: Any) -> Any:
    """A jaxpr, or any parameter of an equation, with the large batches inside it split."""
    if isinstance(value, tuple):
        parts = list(map(_split, value))
        is_same = all(new is old for new, old in zip(parts, value, strict=True))
        return value if is_same else getattr(value, "_make", type(value))(parts)
    if isinstance(value, Jaxpr | ClosedJaxpr) and any(map(_is_large_batch, equations(value))):
        return with_equations(value, list(map(_split_equation, body_of(value).eqns)))
    return value


def _split_equation(equation: JaxprEqn) -> JaxprEqn:
    if not _is_large_batch(equation):
        return equation.replace(params={k: _split(v) for k, v in equation.params.items()})
    in_batches = jax.jit(functools.partial(map_in_small_batches, functools.partial(bind, equation)))
    with settings_of(equation):
        (call,) = jax.make_jaxpr(in_batches)(*(each.aval for each in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
