"""A scan as one primitive of JAX, which its target plays in one compiled kernel.

`vmap` only adds an axis of runs to it. Except on one device of its target, it is the plain scan.
`tangents.py` gives it its derivative.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching, mlir
from jax.interpreters import partial_eval as pe

from cocojax.compiler.errors import Declined
from cocojax.compiler.scan.step import Batch, Step, Target, only, pruned
from cocojax.compiler.varying import FUSED_SCAN
from cocojax.errors import RunWarning

# From arrays to a list of arrays.
Function = Callable[..., list[jax.Array]]


def plain(
    *operands: jax.Array, step: Step, batches: Sequence[Batch], target: Target
) -> list[jax.Array]:
    """The same results by `lax.scan`."""
    function: Function = step.scan
    for batch in reversed(batches):
        function = jax.vmap(function, _axes(batch.has_axis), list(_axes(batch.of_results(step))))
    return function(*operands)


def over_all_runs(function: Function, batches: Sequence[Batch]) -> Function:
    """From a function of one run's operands. Each of its results has every batch's axis."""
    for batch in reversed(batches):
        function = jax.vmap(function, _axes(batch.has_axis), axis_size=batch.size)
    return function


def _axes(has_axis: Sequence[bool]) -> tuple[int | None, ...]:
    return tuple(0 if has else None for has in has_axis)


def _types(
    *operands: object, step: Step, batches: Sequence[Batch], target: Target
) -> list[jax.core.ShapedArray]:
    sizes, axes = [batch.size for batch in batches], [batch.of_results(step) for batch in batches]
    return [
        kind.update(shape=(*only([has[place] for has in axes], sizes), *kind.shape))
        for place, kind in enumerate(step.result_types)
    ]


def _mapped(
    operands: Sequence[jax.Array], axes: Sequence[Any], *, batches: tuple[Batch, ...], **params: Any
) -> tuple[list[jax.Array], Sequence[int | None]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    batch = Batch(size, tuple(axis is not None for axis in axes))
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    results = scan_p.bind(*moved, batches=(batch, *batches), **params)
    return results, _axes(batch.of_results(params["step"]))


def _without_unused(wanted: Sequence[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """So a gradient of the CCV, say, keeps no ledger. Every jax gives the equation last."""
    equation = rest[-1]
    if not any(wanted):
        return [False] * len(equation.invars), None
    step, used, kept = pruned(equation.params["step"], tuple(wanted))
    batches = (Batch(size, only(used, has)) for size, has in equation.params["batches"])
    params = equation.params | {"step": step, "batches": tuple(b for b in batches if any(b[1]))}
    results = list(only(kept, equation.outvars))
    if [kind.shape for kind in _types(**params)] != [result.aval.shape for result in results]:
        return [True] * len(used), equation  # A result would lose an axis of runs.
    operands = list(only(used, equation.invars))
    return list(used), equation.replace(invars=operands, outvars=results, params=params)


def _lowering(
    platform: str, context: mlir.LoweringRuleContext, *operands: Any, **params: Any
) -> Any:
    """XLA cannot divide a kernel among devices, and another process would not have its code."""
    module: Any = context.module_context
    is_divided = getattr(module.axis_context, "num_devices", 1) > 1
    is_empty = any(batch.size == 0 for batch in params["batches"])
    is_plain = is_divided or is_empty or module.lowering_parameters.for_export
    is_plain = is_plain or platform not in params["target"].platforms
    return mlir.lower_fun(plain if is_plain else _compiled)(context, *operands, **params)


def _compiled(*operands: jax.Array, **params: Any) -> list[jax.Array]:
    """A transformation may have added to the round since it was found fit for the kernel."""
    try:
        return params["target"].call(*operands, step=params["step"], batches=params["batches"])
    except Declined as error:
        if not params["step"].is_optional:
            warnings.warn(
                f"The ordinary kernel plays in place of the fused one, since a round has {error}.",
                RunWarning,
                stacklevel=1,
            )
        return plain(*operands, **params)


scan_p = Primitive(FUSED_SCAN)
scan_p.multiple_results = True
scan_p.def_impl(lambda *operands, **params: jax.jit(partial(scan_p.bind, **params))(*operands))
scan_p.def_abstract_eval(_types)
mlir.register_lowering(scan_p, mlir.lower_fun(plain))
mlir.register_lowering(scan_p, partial(_lowering, "cpu"), platform="cpu")
mlir.register_lowering(scan_p, partial(_lowering, "cuda"), platform="cuda")
batching.primitive_batchers[scan_p] = _mapped
pe.dce_rules[scan_p] = _without_unused
