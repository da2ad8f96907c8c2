"""The back end of `simulate`, which composes with every transformation."""

import jax

from cocojax.backends.xla.compiler import TunedForCpu
from cocojax.compiler.scan.tracing import StepFunction
from cocojax.core.pytree import PyTree, T


class Rematerialised(TunedForCpu):
    """A gradient stores only each round's carry: recomputing the rest is faster than storing it."""

    def scan(
        self, step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        return super().scan(jax.checkpoint(step, prevent_cse=False), parameters, carry, xs)
