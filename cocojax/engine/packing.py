"""Scans that make few dispatches, where a loop is not a single kernel.

XLA gives each array of the carry an operation of its own, and often a copy, and dispatching one
takes far longer than it does. Stacked arrays share both, and so do unrolled rounds.
"""

import collections
from collections.abc import Hashable
from functools import partial

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params

from cocojax.engine.lanes import Step
from cocojax.identity.structure import is_key
from cocojax.pytree import PyTree, T

# XLA fuses a stack of up to eight.
_MOST_STACKED = 8
# Unrolled rounds need no copies between them, but take longer to compile.
_UNROLLED = 5

Leaves = list[jax.Array]


def unrolled_scan(step: Step[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
    """`plain_scan`, with several rounds in each pass."""
    jaxpr = jax.make_jaxpr(step)(parameters, carry, jax.tree.map(lambda x: x[0], xs)).jaxpr
    return jax.lax.scan(partial(step, parameters), carry, xs, unroll=_unrolled(jaxpr))


def packed_scan(step: Step[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
    """`plain_scan`, with the leaves of the carry that change stacked by their shape and type."""
    leaves, structure = jax.tree.flatten(carry)

    def flat_step(leaves: Leaves, x: PyTree) -> tuple[Leaves, PyTree]:
        carry, y = step(parameters, jax.tree.unflatten(structure, leaves), x)
        return jax.tree.leaves(carry), y

    jaxpr = jax.make_jaxpr(flat_step)(leaves, jax.tree.map(lambda x: x[0], xs)).jaxpr
    groups = _groups(leaves, jaxpr)

    def pack(leaves: Leaves) -> Leaves:
        return [jnp.stack([leaves[index] for index in group]) for group in groups]

    def unpack(packs: Leaves) -> Leaves:
        pairs = zip(groups, packs, strict=True)
        found = {index: pack[row] for group, pack in pairs for row, index in enumerate(group)}
        return [found.get(index, leaf) for index, leaf in enumerate(leaves)]

    def packed_step(packs: Leaves, x: PyTree) -> tuple[Leaves, PyTree]:
        leaves, y = flat_step(unpack(packs), x)
        return jax.lax.optimization_barrier(pack(leaves)), y  # Or XLA would unpack them again.

    packs, ys = jax.lax.scan(packed_step, pack(leaves), xs, unroll=_unrolled(jaxpr))
    return jax.tree.unflatten(structure, unpack(packs)), ys


def _groups(leaves: Leaves, step: Jaxpr) -> list[list[int]]:
    """The indices of the leaves in each stack."""
    kinds: dict[Hashable, list[int]] = collections.defaultdict(list)
    for index, leaf in enumerate(leaves):
        if step.invars[index] is not step.outvars[index]:
            kinds[index if is_key(leaf) else (jnp.shape(leaf), jnp.result_type(leaf))].append(index)
    size = _MOST_STACKED
    return [kind[i : i + size] for kind in kinds.values() for i in range(0, len(kind), size)]


def _unrolled(step: Jaxpr) -> int:
    return 1 if _has_loop(step) else _UNROLLED


def _has_loop(jaxpr: Jaxpr) -> bool:
    return any(
        equation.primitive.name in ("while", "scan")
        or any(map(_has_loop, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
