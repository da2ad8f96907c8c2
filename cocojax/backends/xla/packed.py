"""The back end of one long run on a CPU, where XLA does not compile the loop as one kernel.

XLA then dispatches an operation, and often a copy, for each array of the carry, and dispatching
takes far longer than the arithmetic. Stacked arrays share one dispatch, and so do unrolled rounds.
"""

import collections
from collections.abc import Hashable

import jax
import jax.numpy as jnp

from cocojax.backends.interface import Workload
from cocojax.backends.xla.compiler import TunedForCpu, unroll_factor
from cocojax.compiler.scan.tracing import StepFunction
from cocojax.core.pytree import PyTree, T
from cocojax.identity.structure import is_key
from cocojax.jax_internals.core import Jaxpr
from cocojax.jax_internals.jaxprs import body_of
from cocojax.runtime.configuration import loops_are_fused

# XLA fuses a stack of up to eight.
_MOST_STACKED = 8
# The longer compilation pays on a run of so many rounds, whose state is at most so large.
_LEAST_ROUNDS, _MOST_STATE_VALUES = 10**5, 256

Leaves = list[jax.Array]


class Packed(TunedForCpu):
    """Stacks the leaves of the carry that change, by their shape and dtype."""

    @staticmethod
    def pays_for(work: Workload) -> bool:
        is_long = work.horizon >= _LEAST_ROUNDS
        return is_long and work.state_values <= _MOST_STATE_VALUES and not loops_are_fused()

    def scan(
        self, step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree
    ) -> tuple[T, PyTree]:
        return _packed_scan(step, parameters, carry, xs)


def _packed_scan(
    step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree
) -> tuple[T, PyTree]:
    leaves, structure = jax.tree.flatten(carry)

    def flat_step(leaves: Leaves, x: PyTree) -> tuple[Leaves, PyTree]:
        carry, y = step(parameters, jax.tree.unflatten(structure, leaves), x)
        return jax.tree.leaves(carry), y

    jaxpr = body_of(jax.make_jaxpr(flat_step)(leaves, jax.tree.map(lambda x: x[0], xs)))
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

    packs, ys = jax.lax.scan(packed_step, pack(leaves), xs, unroll=unroll_factor(jaxpr))
    return jax.tree.unflatten(structure, unpack(packs)), ys


def _groups(leaves: Leaves, step: Jaxpr) -> list[list[int]]:
    """The indices of the leaves in each stack."""
    kinds: dict[Hashable, list[int]] = collections.defaultdict(list)
    for index, leaf in enumerate(leaves):
        if step.invars[index] is not step.outvars[index]:
            kinds[index if is_key(leaf) else (jnp.shape(leaf), jnp.result_type(leaf))].append(index)
    size = _MOST_STACKED
    return [kind[i : i + size] for kind in kinds.values() for i in range(0, len(kind), size)]
