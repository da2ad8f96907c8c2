"""Rules for reductions by an associative function that is not one instruction."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from cocojax.compiler.graph.rules.random_numbers import Expand, vmapped
from cocojax.compiler.graph.views import View
from cocojax.jax_internals.jaxprs import as_function


def _reduce(
    expand: Expand, *operands: View, computation: object, jaxpr: Any, dimensions: Sequence[int]
) -> list[View]:
    """`lax.reduce`, which takes the arrays and then their initial values. It joins neighbours."""
    count = len(operands) // 2
    kept = [n for axis, n in enumerate(operands[0].shape) if axis not in dimensions]
    joined = vmapped(as_function(jaxpr), 1 + len(kept))

    def terms_of(x: jax.Array, initial: jax.Array) -> jax.Array:
        x = jnp.moveaxis(x, dimensions, range(len(dimensions)))
        return jnp.concatenate([jnp.full((1, *kept), initial), lax.collapse(x, 0, len(dimensions))])

    def reduce(*arrays: jax.Array) -> list[jax.Array]:
        terms = list(map(terms_of, arrays[:count], arrays[count:]))
        while paired := len(terms[0]) // 2 * 2:
            pairs = joined(*(x[side:paired:2] for side in (0, 1) for x in terms))
            terms = [
                jnp.concatenate([new, x[paired:]]) for new, x in zip(pairs, terms, strict=True)
            ]
        return [x[0] for x in terms]

    return expand(reduce, *operands)


def _cumulative_logsumexp(expand: Expand, x: View, *, axis: int, reverse: bool) -> list[View]:
    return expand(partial(lax.associative_scan, jnp.logaddexp, reverse=reverse, axis=axis), x)


RULES: dict[str, Callable[..., Any]] = {"reduce": _reduce, "cumlogsumexp": _cumulative_logsumexp}
