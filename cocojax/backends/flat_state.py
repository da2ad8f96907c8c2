"""A small state as one NumPy vector, which a fused kernel updates a round at a time."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.compiler.cpu.direct import DirectKernel
from cocojax.compiler.errors import Declined
from cocojax.compiler.fallback import report_fallback
from cocojax.core.pytree import PyTree, working_dtype
from cocojax.jax_internals.settings import trace_settings

# `(state, held, rows) -> (next state, a vector)`, where `held` is the same in every round.
Update = Callable[[Any, Any, Any], tuple[PyTree, jax.Array]]

_MOST_NUMBERS = 2**13


class _Layout(NamedTuple):
    treedef: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "_Layout":
        leaves, treedef = jax.tree.flatten(tree)
        kinds = map(jax.typeof, leaves)
        return cls(treedef, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in kinds))

    def tree(self, vector: Any) -> Any:
        leaves, start = [], 0
        for kind in self.leaves:
            leaves.append(vector[start : start + kind.size].reshape(kind.shape).astype(kind.dtype))
            start += kind.size
        return jax.tree.unflatten(self.treedef, leaves)


class FlatState(NamedTuple):
    """A state, flattened. Only for built-in classes, since kernels are cached by treedef."""

    vector: np.ndarray
    held: np.ndarray
    layout: _Layout
    play: Callable[..., np.ndarray]

    @classmethod
    def of(cls, update: Update, state: PyTree, held: PyTree, rows: PyTree) -> "FlatState | None":
        """None if the arrays are large or have integers, or if the compiler declines `update`."""
        whole = _Layout.of((state, held, rows))
        is_exact = all(kind.dtype in (working_dtype(), bool) for kind in whole.leaves)
        if not is_exact or sum(kind.size for kind in whole.leaves) > _MOST_NUMBERS:
            return None
        if (kernel := _kernel(update, whole, trace_settings())) is None:
            return None
        return cls(_flat(state, np), _flat(held, np), _Layout.of(state), kernel.caller())

    @property
    def state(self) -> Any:
        return self.layout.tree(self.vector)

    def updated(self, *rows: np.ndarray) -> tuple["FlatState", np.ndarray]:
        found, size = self.play(self.vector, self.held, *rows), len(self.vector)
        return FlatState(found[:size], *self[1:]), found[size:]


def _flat(tree: PyTree, xp: ModuleType) -> np.ndarray:
    leaves = [xp.ravel(leaf).astype(working_dtype()) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(leaves)


@functools.lru_cache(maxsize=64)
def _kernel(update: Update, layout: _Layout, settings: object) -> DirectKernel | None:
    """`settings` is not read: it is part of the cache's key."""

    def on_vector(vector: jax.Array) -> jax.Array:
        state, *others = layout.tree(vector)
        found = update(state, *others)
        if _Layout.of(found[0]) != _Layout.of(state):
            raise Declined("a state that changes its layout")
        return jnp.asarray(_flat(found, jnp))

    try:
        return DirectKernel(
            on_vector, np.zeros(sum(x.size for x in layout.leaves), working_dtype())
        )
    except Declined:
        return None
    except Exception as error:
        report_fallback(error)
        return None
