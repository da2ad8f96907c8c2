"""Running the comparator's searches as kernels of cocojax's compiler.

Each falls back to XLA, without a warning, if the compiler declines it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from cocojax.compiler.cpu import machine
from cocojax.compiler.cpu.target import OnCores
from cocojax.compiler.scan.single import in_one_kernel
from cocojax.compiler.scan.step import Target
from cocojax.core.pytree import PyTree, T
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


def fused_over_rounds(
    function: Callable[[Move], T], moves: Move, target: Target | None, state: tuple[int, ...]
) -> T:
    """`fused` for a function of all the rounds, which are stored so as to vectorise over them.

    `state` is the shape of the largest array that the function itself updates.
    """
    leaves, structure = jax.tree.flatten(moves)
    places = [-1 if len(leaf) > leaf.shape[-1] else 0 for leaf in leaves]
    moved = [jnp.moveaxis(leaf, 0, place) for leaf, place in zip(leaves, places, strict=True)]

    def of_stored(stored: list[jax.Array]) -> T:
        each = zip(stored, moved, places, strict=True)
        views = [jnp.moveaxis(flat.reshape(x.shape), place, 0) for flat, x, place in each]
        return function(jax.tree.unflatten(structure, views))

    largest = max([state, *(x.shape for x in moved)], key=math.prod)
    return fused(of_stored, [x.ravel() for x in moved], target, largest)
