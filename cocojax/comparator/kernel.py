"""Running the comparator's searches as kernels of cocojax's compiler.

Each falls back to XLA, without a warning, if the compiler declines it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cocojax.compiler.cpu import machine
from cocojax.compiler.cpu.target import OnCores
from cocojax.compiler.scan.single import in_one_kernel
from cocojax.compiler.scan.step import Target
from cocojax.core.pytree import PyTree, T, pytree_dataclass, static
from cocojax.jax_internals.settings import config
from cocojax.protocols import Move

# The default. On any other platform XLA runs in its place.
ON_CPU: Target = OnCores(threads=1)


def fused(
    function: Callable[[Any], T],
    argument: PyTree,
    target: Target | None,
    largest: tuple[int, ...],
) -> T:
    """`function(argument)` as one kernel for the target, or by XLA if that is None."""
    if target is None or config.jax_disable_jit or (target == ON_CPU and machine.obstacle()):
        return function(argument)
    return in_one_kernel(function, argument, target, largest)


@pytree_dataclass
class ByRounds:
    """The functions of all rounds, stored so that a kernel vectorises over the rounds.

    Attributes:
        flat: Each array's entries, with the rounds contiguous unless its rows are longer.
        shapes: Each array's own shape, which starts with the rounds.
    """

    flat: list[jax.Array]
    shapes: tuple[tuple[int, ...], ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, moves: Move) -> "ByRounds":
        leaves, structure = jax.tree.flatten(moves)
        flat = [jnp.moveaxis(x, 0, _place(x.shape)).ravel() for x in leaves]
        return cls(flat, tuple(x.shape for x in leaves), structure)

    @property
    def stored_shapes(self) -> list[tuple[int, ...]]:
        return [(*shape[1:], shape[0]) if _place(shape) else shape for shape in self.shapes]

    @property
    def moves(self) -> Move:
        each = zip(self.flat, self.stored_shapes, self.shapes, strict=True)
        leaves = [jnp.moveaxis(x.reshape(stored), _place(own), 0) for x, stored, own in each]
        return jax.tree.unflatten(self.structure, leaves)


def _place(shape: tuple[int, ...]) -> int:
    """The axis at which the rounds are stored."""
    return -1 if shape[0] > shape[-1] else 0
