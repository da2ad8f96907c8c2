"""Making JAX read a NumPy array again.

JAX converts an array once, and hands out that copy for as long as any program holds it. So it
misses a change in place, and after float32 it gives float64 the wrong precision.
"""

import functools
import weakref
from collections.abc import Iterable

import jax
import numpy as np

from cocojax.jax_internals.checks import require


def forget(copies: Iterable[np.ndarray]) -> bool:
    """Drop those constants of a trace from JAX's table of copies. True if any was in it.

    The programs that hold a copy are not affected.
    """
    if copies := list(copies):
        _check_forgetting()
    return _evict(copies)


def _evict(copies: Iterable[np.ndarray]) -> bool:
    """Call jaxlib's weakref callback by hand. JAX has no function that evicts a copy."""
    found = False
    for copy in copies:
        for reference in weakref.getweakrefs(copy):
            if type(callback := reference.__callback__).__module__ == "nanobind":
                callback(reference)
                found = True
    return found


@functools.cache
def _check_forgetting() -> None:
    """After a change in place and an eviction, a new trace must see the new values."""
    array = np.zeros(3, np.float64 if jax.dtypes.canonicalize_dtype(float) == np.float32 else "f4")
    first = jax.make_jaxpr(lambda x: x + array)(0.0)
    array += 1
    _evict(first.consts)
    second = jax.make_jaxpr(lambda x: x + array)(0.0)
    require([np.sum(each) for each in second.consts] == [3], "keeps copies of NumPy arrays")
