"""The back end of `simulate`, which composes with every transformation."""

import jax

from cocojax.backends.interface import Step
from cocojax.backends.xla.compiler import TunedForCpu
from cocojax.pytree import PyTree, T


class Rematerialised(TunedForCpu):
    """A gradient stores only each round's carry: recomputing the rest is faster than storing it."""

    def scan(self, step: Step[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
        return super().scan(jax.checkpoint(step, prevent_cse=False), parameters, carry, xs)
