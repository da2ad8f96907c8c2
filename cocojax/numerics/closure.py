"""A traced function as a pytree, so that a jitted function can return it and JAX can cache it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from cocojax.core.pytree import PyTree, pytree_dataclass, static
from cocojax.identity.programs import bounded_jit
from cocojax.jax_internals.core import Jaxpr
from cocojax.jax_internals.jaxprs import call, without_consts


@pytree_dataclass
class Closure:
    """A function of one array. Its leaves are the arrays that it closes over."""

    consts: list[jax.Array]
    jaxpr: Jaxpr = static()
    results: Any = static()

    @classmethod
    def of(cls, function: Callable[[jax.Array], PyTree], example: Any) -> "Closure":
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
        return cls(list(traced.consts), without_consts(traced), jax.tree.structure(shapes))

    @partial(bounded_jit, is_compiled=False, inline=True)
    def __call__(self, x: jax.Array) -> Any:
        return jax.tree.unflatten(self.results, call(self.jaxpr, self.consts, x))
