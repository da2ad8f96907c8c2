"""The fused scan's derivative: a second primitive, from its operands' tangents to its results'.

In forward mode that is one kernel, and in reverse mode its transpose is another. Its operands are
the scan's and then the tangents. Each tangent and each result has the axis of every batch.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax

from cocojax.compiler.scan import derivatives
from cocojax.compiler.scan.derivatives import Derivative, replaced, zero_tangents
from cocojax.compiler.scan.primitive import over_all_runs, plain, scan_p
from cocojax.compiler.scan.step import Batch, Step, Target, only, pruned
from cocojax.compiler.scan.tracing import Traced
from cocojax.core.pytree import PyTree
from cocojax.jax_internals.core import JaxprEqn, ShapedArray
from cocojax.jax_internals.primitives import (
    Zero,
    bdim_at_front,
    define_rules,
    is_undefined_primal,
    jvp_with_zeros,
    new_primitive,
)

# The largest matrix that runs may share and still be differentiated in the kernel, which keeps a
# gradient for each run. XLA sums a shared matrix's gradient by matrix products, which is faster.
_LARGEST_SHARED = 512


def fused_scan(traced: Traced, target: Target) -> tuple[Any, PyTree]:
    """The last carry and the stacked outputs, as `lax.scan` gives them."""
    results = scan_p.bind(*traced.operands, step=traced.step, batches=(), target=target)
    return traced.rebuilt(results)


def _scan_jvp(
    operands: Sequence[jax.Array], tangents: Sequence[Any], **params: Any
) -> tuple[list[jax.Array], list[Any]]:
    step, batches = params["step"], params["batches"]
    moving = tuple(not isinstance(each, Zero) for each in tangents)
    if step.is_optional or any(_shares_a_matrix(step, batch, moving) for batch in batches):
        return jvp_with_zeros(partial(plain, **params), operands, tangents)
    derivative, results = Derivative.of(step, moving), scan_p.bind(*operands, **params)
    if not any(derivative.wanted):
        return results, zero_tangents(results)
    one_run = partial(_tangents_p.bind, derivative=derivative, batches=(), target=params["target"])
    with_theirs = [Batch(size, has + only(moving, has)) for size, has in batches]
    found = over_all_runs(one_run, with_theirs)(*operands, *only(moving, tangents))
    axes = [only(derivative.wanted, batch.of_results(step)) for batch in batches]
    found = [x[*(slice(None) if has[i] else 0 for has in axes)] for i, x in enumerate(found)]
    return results, replaced(zero_tangents(results), derivative.wanted, found)


def _shares_a_matrix(step: Step, batch: Batch, moving: Sequence[bool]) -> bool:
    shared = [moves and not has for moves, has in zip(moving, batch.has_axis, strict=True)]
    shapes = [kind.shape for kind in only(shared, step.jaxpr.in_avals) if kind.ndim > 1]
    return batch.size > 1 and any(math.prod(shape) > _LARGEST_SHARED for shape in shapes)


def _call_single_step(
    step: Step, operands: Sequence[jax.Array], batches: Sequence[Batch], target: Target
) -> list[jax.Array]:
    def one_run(*operands: jax.Array) -> list[jax.Array]:
        return [x[0] for x in scan_p.bind(*operands, step=step, batches=(), target=target)]

    return over_all_runs(one_run, batches)(*operands)


def _forward(*operands: jax.Array, derivative: Derivative, **params: Any) -> list[jax.Array]:
    return _call_single_step(derivatives.forward(derivative), operands, **params)


def _reverse(
    cotangents: Sequence[Any],
    *operands: Any,
    derivative: Derivative,
    batches: Sequence[Batch],
    target: Target,
) -> list[jax.Array | None]:
    step, moving, wanted = derivative
    count, nothing = len(moving), [None] * len(operands)
    sought = [is_undefined_primal(each) for each in operands]
    given = [not isinstance(each, Zero) for each in cotangents]
    if not any(given):
        return list(nothing)
    moving = tuple(replaced(moving, moving, sought[count:]))
    back = derivatives.reverse(Derivative(step, moving, tuple(replaced(wanted, wanted, given))))
    with_theirs = [Batch(size, has[:count] + (True,) * sum(given)) for size, has in batches]
    found = _call_single_step(
        back, [*operands[:count], *only(given, cotangents)], with_theirs, target
    )
    return replaced(nothing, sought, found)


def _abstract_eval(
    *operands: object, derivative: Derivative, batches: Sequence[Batch], target: Target
) -> list[ShapedArray]:
    kinds = only(derivative.wanted, derivative.step.result_types)
    return [kind.update(shape=(*(batch.size for batch in batches), *kind.shape)) for kind in kinds]


def _batching_rule(
    operands: Sequence[jax.Array], axes: Sequence[Any], *, batches: tuple[Batch, ...], **params: Any
) -> tuple[list[jax.Array], list[int]]:
    pairs, count = list(zip(operands, axes, strict=True)), len(params["derivative"].moving)
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    batch = Batch(size, tuple(axis is not None or i >= count for i, axis in enumerate(axes)))
    moved = [
        bdim_at_front(x, axis, size) if has else x
        for (x, axis), has in zip(pairs, batch.has_axis, strict=True)
    ]
    results = _tangents_p.bind(*moved, batches=(batch, *batches), **params)
    return results, [0] * len(results)


def _dead_code_rule(
    needed: Sequence[bool], equation: JaxprEqn
) -> tuple[list[bool], JaxprEqn | None]:
    if not any(needed):
        return [False] * len(equation.invars), None
    step, moving, wanted = equation.params["derivative"]
    wanted = tuple(replaced(wanted, wanted, needed))
    step, used, kept = pruned(step, wanted)
    derivative = Derivative(step, only(used, moving), only(kept, wanted))
    used += only(moving, used)
    batches = tuple(Batch(size, only(used, has)) for size, has in equation.params["batches"])
    return list(used), equation.replace(
        invars=list(only(used, equation.invars)),
        outvars=list(only(needed, equation.outvars)),
        params=equation.params | {"derivative": derivative, "batches": batches},
    )


def _second_derivative(
    operands: Sequence[jax.Array], tangents: Sequence[Any], **params: Any
) -> Any:
    return jvp_with_zeros(partial(_forward, **params), operands, tangents)


_tangents_p = new_primitive("cocojax_fused_tangents", _forward, _abstract_eval)
define_rules(
    _tangents_p,
    batching_rule=_batching_rule,
    jvp=_second_derivative,
    transpose=_reverse,
    dead_code=_dead_code_rule,
)
define_rules(scan_p, jvp=_scan_jvp)
