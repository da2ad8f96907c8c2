"""The derivatives of a whole scan, as steps that the same compiler takes.

JAX derives each from the plain scan. The reverse one plays the rounds again, keeps their carries in
the kernel's own memory, and then goes back through them.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from cocojax.compiler.scan.step import Flags, Step, only
from cocojax.core.pytree import PyTree
from cocojax.jax_internals.core import ClosedJaxpr
from cocojax.jax_internals.jaxprs import without_dead_code
from cocojax.jax_internals.primitives import Zero, jvp_with_zeros


class Derivative(NamedTuple):
    """The derivative of a scan's `wanted` results with respect to its `moving` operands."""

    step: Step
    moving: Flags
    wanted: Flags

    @classmethod
    def of(cls, step: Step, moving: Flags) -> "Derivative":
        """The derivative of every result that depends on the moving operands."""
        return cls(step, moving, _traced_with_tangents(step, moving)[1])


@functools.lru_cache(maxsize=64)
def forward(derivative: Derivative) -> Step:
    """The JVP: from the operands and the moving ones' tangents, to the wanted tangents."""
    step, moving, wanted = derivative
    return _as_single_step(_traced_with_tangents(step, moving)[0], wanted, step)


@functools.lru_cache(maxsize=64)
def reverse(derivative: Derivative) -> Step:
    """The VJP: from the operands and the wanted results' cotangents, to the moving ones'."""
    step, moving, wanted = derivative

    def pulled_back(operands: Sequence[jax.Array], cotangents: Sequence[jax.Array]) -> PyTree:
        def results(*moved: jax.Array) -> PyTree:
            return only(wanted, step.scan(*replaced(operands, moving, moved)))

        return jax.vjp(results, *only(moving, operands))[1](cotangents)

    closed = jax.make_jaxpr(pulled_back)(step.operand_types, only(wanted, step.result_types))
    return _as_single_step(closed, (True,) * sum(moving), step)


def replaced(items: Sequence[Any], flags: Sequence[bool], others: Sequence[Any]) -> list[Any]:
    """The items, with the next of `others` in place of each one that is flagged."""
    rest = iter(others)
    return [next(rest) if flag else item for item, flag in zip(items, flags, strict=True)]


def zero_tangents(arrays: Sequence[jax.Array]) -> list[Zero]:
    return [Zero(jax.typeof(x).to_tangent_aval()) for x in arrays]


@functools.lru_cache(maxsize=64)
def _traced_with_tangents(step: Step, moving: Flags) -> tuple[ClosedJaxpr, Flags]:
    """A jaxpr that gives every result's tangent, and which of those are not always zero."""
    moved: list[bool] = []

    def pushed(operands: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> PyTree:
        given = replaced(zero_tangents(operands), moving, tangents)
        results, found = jvp_with_zeros(step.scan, operands, given)
        moved.extend(not isinstance(each, Zero) for each in found)
        return replaced(list(map(jax.numpy.zeros_like, results)), moved, only(moved, found))

    closed = jax.make_jaxpr(pushed)(step.operand_types, only(moving, step.operand_types))
    return closed, tuple(moved)


def _as_single_step(closed: ClosedJaxpr, wanted: Flags, model: Step) -> Step:
    """A jaxpr as a scan of length 1, whose operands are all constants."""
    jaxpr, _ = without_dead_code(closed, wanted, kept_inputs=True)
    held = len(closed.in_avals)
    return Step(jaxpr, held, 0, 1, model.largest, is_optional=True)
