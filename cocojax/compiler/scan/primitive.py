"""A scan as one primitive of JAX, which its target plays in one compiled kernel.

Its batching rule only records the new axis. It lowers to a kernel on one device of its target, and
otherwise to the plain scan. `tangents.py` has its JVP rule.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from cocojax.compiler.errors import Declined
from cocojax.compiler.fallback import report_fallback
from cocojax.compiler.scan.step import Batch, Step, Target, only, pruned
from cocojax.compiler.varying import FUSED_SCAN
from cocojax.jax_internals.core import JaxprEqn, Primitive, ShapedArray
from cocojax.jax_internals.factorisations import call_with_small_batches
from cocojax.jax_internals.primitives import (
    define_rules,
    is_for_one_device,
    lowering_of,
    new_primitive,
)

# From arrays to a list of arrays.
Function = Callable[..., list[jax.Array]]


def plain(
    *operands: jax.Array, step: Step, batches: Sequence[Batch], target: Target
) -> list[jax.Array]:
    """The same results by `lax.scan`."""
    function: Function = step.scan
    for batch in reversed(batches):
        function = jax.vmap(function, _axes(batch.has_axis), list(_axes(batch.of_results(step))))
    return call_with_small_batches(lambda: function(*operands))


def over_all_runs(function: Function, batches: Sequence[Batch]) -> Function:
    """`vmap` a function of one run over all the batches. Each result has every batch's axis."""
    for batch in reversed(batches):
        function = jax.vmap(function, _axes(batch.has_axis), axis_size=batch.size)
    return function


def _axes(has_axis: Sequence[bool]) -> tuple[int | None, ...]:
    return tuple(0 if has else None for has in has_axis)


def _abstract_eval(
    *operands: object, step: Step, batches: Sequence[Batch], target: Target
) -> list[ShapedArray]:
    sizes, axes = [batch.size for batch in batches], [batch.of_results(step) for batch in batches]
    return [
        kind.update(shape=(*only([has[place] for has in axes], sizes), *kind.shape))
        for place, kind in enumerate(step.result_types)
    ]


def _batching_rule(
    operands: Sequence[jax.Array], axes: Sequence[Any], *, batches: tuple[Batch, ...], **params: Any
) -> tuple[list[jax.Array], Sequence[int | None]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    batch = Batch(size, tuple(axis is not None for axis in axes))
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    results = scan_p.bind(*moved, batches=(batch, *batches), **params)
    return results, _axes(batch.of_results(params["step"]))


def _dead_code_rule(
    wanted: Sequence[bool], equation: JaxprEqn
) -> tuple[list[bool], JaxprEqn | None]:
    """Drop the carries that no used result needs, such as the ledger in a gradient of the CCV."""
    if not any(wanted):
        return [False] * len(equation.invars), None
    step, used, kept = pruned(equation.params["step"], tuple(wanted))
    batches = (Batch(size, only(used, has)) for size, has in equation.params["batches"])
    params: Any = equation.params | {
        "step": step,
        "batches": tuple(b for b in batches if any(b[1])),
    }
    results = list(only(kept, equation.outvars))
    if [kind.shape for kind in _abstract_eval(**params)] != [
        result.aval.shape for result in results
    ]:
        return [True] * len(used), equation  # A result would lose an axis of runs.
    operands = list(only(used, equation.invars))
    return list(used), equation.replace(invars=operands, outvars=results, params=params)


def _lowering(platform: str, context: Any, *operands: Any, **params: Any) -> Any:
    """XLA cannot partition a kernel among devices, and another process would not have its code."""
    is_empty = any(batch.size == 0 for batch in params["batches"])
    compiles = is_for_one_device(context) and platform in params["target"].platforms
    return lowering_of(_compiled if compiles and not is_empty else plain)(
        context, *operands, **params
    )


def _compiled(*operands: jax.Array, **params: Any) -> list[jax.Array]:
    """The kernel's results, or XLA's if the compiler declines the step or fails on it.

    The round was accepted when it was first traced, but a transformation may have added to it.
    """
    step = params["step"]
    try:
        return params["target"].call(*operands, step=step, batches=params["batches"])
    except Declined as error:
        if not step.is_optional:
            report_fallback(Declined(f"a round has {error}"))
    except Exception as error:
        report_fallback(error, of_rounds=not step.is_optional)
    return plain(*operands, **params)


scan_p: Primitive = new_primitive(
    FUSED_SCAN,
    impl=lambda *operands, **params: jax.jit(partial(scan_p.bind, **params))(*operands),
    abstract_eval=_abstract_eval,
    lowering=lowering_of(plain),
)
define_rules(
    scan_p,
    batching_rule=_batching_rule,
    dead_code=_dead_code_rule,
    lowerings={platform: partial(_lowering, platform) for platform in ("cpu", "cuda")},
)
