"""A scan as one primitive of JAX, which a CPU plays in one compiled kernel.

`vmap` only adds an axis of runs to it. Its derivative, and its lowering for anything but one CPU
device, are those of the plain scan.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from cocojax.backends.fused.cpu_call import Batch, call_kernel, length_of
from cocojax.backends.fused.program import Step
from cocojax.backends.fused.tracing import Traced
from cocojax.backends.interface import Declined
from cocojax.errors import RunWarning
from cocojax.pytree import PyTree


def fused_scan(traced: Traced, threads: int) -> tuple[Any, PyTree]:
    return traced.rebuilt(
        _scan.bind(*traced.operands, step=traced.step, batches=(), threads=threads)
    )


def _shapes(*operands: Any, step: Step, batches: Sequence[Batch], threads: int) -> list[Any]:
    length, axes = length_of(operands, batches), [b.of_results(step) for b in batches]
    return [
        jax.core.ShapedArray(
            (
                *(batch.size for batch, has in zip(batches, axes, strict=True) if has[place]),
                *(length,) * (place >= step.carries),
                *kind.shape,
            ),
            kind.dtype,
            kind.weak_type,
        )
        for place, kind in enumerate(step.jaxpr.out_avals)
    ]


def _axes(has_axis: Sequence[bool]) -> list[int | None]:
    return [0 if has else None for has in has_axis]


def _mapped(
    operands: Sequence[jax.Array], axes: Sequence[Any], *, batches: tuple[Batch, ...], **params: Any
) -> tuple[list[jax.Array], list[int | None]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    batch = Batch(size, tuple(axis is not None for axis in axes))
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    results = _scan.bind(*moved, batches=(batch, *batches), **params)
    return results, _axes(batch.of_results(params["step"]))


def _plain(
    *operands: jax.Array, step: Step, batches: Sequence[Batch], threads: int
) -> list[jax.Array]:
    """The same results by `lax.scan`. A gradient stores only each round's carry."""

    def scan(*operands: jax.Array) -> list[jax.Array]:
        held, carries, xs = step.parted(operands)

        @partial(jax.checkpoint, prevent_cse=False)
        def body(carries: Any, row: Any) -> Any:
            outputs = jaxpr_as_fun(step.jaxpr)(*held, *carries, *row)
            return tuple(outputs[: step.carries]), outputs[step.carries :]

        carries, ys = jax.lax.scan(body, carries, xs)
        return [*carries, *ys]

    function: Any = scan
    for batch in reversed(batches):
        function = jax.vmap(function, tuple(_axes(batch.has_axis)), _axes(batch.of_results(step)))
    return function(*operands)


def _with_tangents(operands: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    """By the rule of `jit`. Unlike `jax.jvp`, it leaves out the tangents that are zero."""
    (call,) = jax.make_jaxpr(jax.jit(partial(_plain, **params)))(*operands).eqns
    return ad.primitive_jvps[call.primitive](operands, tangents, **call.params)


def _lowering(context: mlir.LoweringRuleContext, *operands: Any, **params: Any) -> Any:
    """XLA cannot divide a kernel among devices, and another process would not have its code."""
    module: Any = context.module_context
    is_divided = getattr(module.axis_context, "num_devices", 1) > 1
    is_empty = any(batch.size == 0 for batch in params["batches"])
    is_plain = is_divided or is_empty or module.lowering_parameters.for_export
    return mlir.lower_fun(_plain if is_plain else _compiled)(context, *operands, **params)


def _compiled(*operands: jax.Array, **params: Any) -> Any:
    """A transformation may have added to the round since it was found fit for the kernel."""
    try:
        return call_kernel(*operands, **params)
    except Declined as error:
        message = f"The ordinary kernel plays in place of the fused one, since a round has {error}."
        warnings.warn(message, RunWarning, stacklevel=1)
        return _plain(*operands, **params)


_scan = Primitive("cocojax_fused_scan")
_scan.multiple_results = True
_scan.def_impl(lambda *operands, **params: jax.jit(partial(_scan.bind, **params))(*operands))
_scan.def_abstract_eval(_shapes)
mlir.register_lowering(_scan, mlir.lower_fun(_plain))
mlir.register_lowering(_scan, _lowering, platform="cpu")
batching.primitive_batchers[_scan] = _mapped
ad.primitive_jvps[_scan] = _with_tangents
