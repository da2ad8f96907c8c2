"""Making JAX read a NumPy array again.

JAX converts an array once, and hands out that copy for as long as any program holds it. So it
misses a change in place, and after float32 it gives float64 the wrong precision.
"""

import weakref
from collections.abc import Iterable

import numpy as np


def forget(copies: Iterable[np.ndarray]) -> bool:
    """Drop those constants of a trace from JAX's table of copies. True if any was in it.

    JAX has no function for this. It drops a copy when a weak reference reports its death, so that
    report is made early. The programs that hold the copy are not affected.
    """
    found = False
    for copy in copies:
        for reference in weakref.getweakrefs(copy):
            if type(report := reference.__callback__).__module__ == "nanobind":
                report(reference)
                found = True
    return found
