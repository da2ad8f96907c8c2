"""A scan as one primitive of JAX, which a CPU plays in one compiled kernel.

`vmap` only adds an axis of runs to it. Its derivative, and its lowering for anything but one CPU
device, are those of the plain scan.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from cocojax.backends import interface
from cocojax.backends.fused.llvm import machine
from cocojax.backends.fused.llvm.source import Source
from cocojax.backends.fused.program import Program, Step
from cocojax.backends.interface import Declined
from cocojax.identity.structure import is_key
from cocojax.pytree import PyTree, T

# Runs lie side by side in the lanes, so many at a time. Fewer
# are played in turn, and an array's own entries fill the lanes.
_WIDTHS = (4, 8, 16, 32, 48, 64)
# An array of so many entries, with a last axis so long, fills them better by itself.
_LARGE_ARRAY, _LONG_AXIS = 512, 32


class Batch(NamedTuple):
    """One `vmap`: its size, and which operands have its axis."""

    size: int
    has_axis: tuple[bool, ...]


class Traced(NamedTuple):
    """A scan's step and its operands, with each key as its words.

    Attributes:
        shapes: Those of the carry and of one output, as the step returns them.
    """

    step: Step
    operands: list[jax.Array]
    shapes: PyTree

    @classmethod
    def of(cls, step: interface.Step[T], parameters: PyTree, carry: T, xs: PyTree) -> "Traced":
        arguments, shapes = (parameters, carry, xs), []

        def on_words(*words: PyTree) -> PyTree:
            shapes.append(found := step(*jax.tree.map(_like, words, arguments)))
            return jax.tree.map(_words, found)

        parameters, carry, xs = jax.tree.map(_words, arguments)
        row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
        closed = jax.make_jaxpr(on_words)(parameters, carry, row)
        carries = jax.tree.leaves(carry)
        trees: Any = jax.tree.structure(shapes[0][0]), jax.tree.structure(carry)
        if trees[0] != trees[1] or any(
            (new.shape, new.dtype) != (jnp.shape(old), jnp.result_type(old))
            for new, old in zip(closed.out_avals, carries, strict=False)
        ):
            raise Declined("a state whose shapes or dtypes change from round to round")
        # What it closes over may be traced, so it is passed in too.
        held = [*map(_words, closed.consts), *jax.tree.leaves(parameters)]
        count = len(closed.consts)

        def opened(*inputs: jax.Array) -> list[jax.Array]:
            consts = map(_like, inputs[:count], closed.consts)
            return jax.core.eval_jaxpr(closed.jaxpr, list(consts), *inputs[count:])

        whole = jax.make_jaxpr(opened)(*held, *carries, *jax.tree.leaves(row)) if count else closed
        needed, _ = pe.dce_jaxpr(whole.jaxpr, [True] * len(whole.out_avals), instantiate=True)
        step_ = Step(ClosedJaxpr(needed, whole.consts), len(held), len(carries))
        return cls(
            step_, [*held, *carries, *jax.tree.leaves(xs)], jax.tree.map(jax.typeof, shapes[0])
        )


def fused_scan(traced: Traced, threads: int) -> tuple[Any, PyTree]:
    results = _scan.bind(*traced.operands, step=traced.step, batches=(), threads=threads)
    kinds, structure = jax.tree.flatten(traced.shapes)
    return jax.tree.unflatten(structure, list(map(_like, results, kinds)))


def _words(x: Any) -> Any:
    return jax.random.key_data(x) if is_key(x) else x


def _like(words: jax.Array, model: Any) -> jax.Array:
    is_keys = jax.dtypes.issubdtype(getattr(model, "dtype", float), jax.dtypes.prng_key)
    return jax.random.wrap_key_data(words, dtype=model.dtype) if is_keys else words


def _result_axes(step: Step, batch: Batch) -> list[bool]:
    carried, emitted = step.varying(batch.has_axis)
    return carried + emitted


def _length(step: Step, operands: Sequence[Any], batches: Sequence[Batch]) -> int:
    return operands[-1].shape[sum(batch.has_axis[-1] for batch in batches)]


def _shapes(*operands: Any, step: Step, batches: Sequence[Batch], threads: int) -> list[Any]:
    length, axes = _length(step, operands, batches), [_result_axes(step, b) for b in batches]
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


def _mapped(
    operands: Sequence[jax.Array], axes: Sequence[Any], *, batches: tuple[Batch, ...], **params: Any
) -> tuple[list[jax.Array], list[int | None]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    batch = Batch(size, tuple(axis is not None for axis in axes))
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    results = _scan.bind(*moved, batches=(batch, *batches), **params)
    return results, [0 if has else None for has in _result_axes(params["step"], batch)]


def _plain(*operands: jax.Array, step: Step, batches: Sequence[Batch], threads: int) -> Any:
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
        axes = (
            [0 if has else None for has in x] for x in (batch.has_axis, _result_axes(step, batch))
        )
        function = jax.vmap(function, tuple(next(axes)), next(axes))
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


def _compiled(*operands: jax.Array, step: Step, batches: Sequence[Batch], threads: int) -> Any:
    """The runs of all batches are put in one row, and that is cut into blocks of lanes."""
    sizes, length = [batch.size for batch in batches], _length(step, operands, batches)
    runs, given = math.prod(sizes), [[b.has_axis[i] for b in batches] for i in range(len(operands))]
    lanes, blocks = _lanes(step, runs)
    carried, emitted = step.varying(list(map(any, given)))
    held, _, rows = step.parted(list(map(any, given)))
    varies, results_vary = [*held, *carried, *rows], carried + emitted

    def in_blocks(x: jax.Array, has_axes: list[bool]) -> jax.Array:
        own = x.shape[sum(has_axes) :]
        x = jnp.expand_dims(x, [axis for axis, has in enumerate(has_axes) if not has])
        x = jnp.broadcast_to(x, (*sizes, *own)).reshape(runs, *own)
        # Spare lanes repeat a run, so that they leave each loop with it.
        x = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (lanes * blocks - runs, *own))])
        return jnp.moveaxis(x.reshape(blocks, lanes, *own), 1, -1)

    def by_run(x: jax.Array, has_axes: list[bool]) -> jax.Array:
        own = x.shape[1:-1]
        x = jnp.moveaxis(x, -1, 1).reshape(lanes * blocks, *own)[:runs].reshape(*sizes, *own)
        return x[tuple(slice(None) if has else 0 for has in has_axes)]

    kernel = _kernel(step, varies, results_vary, lanes, length, threads)
    own = {i: in_blocks(x, given[i]) for i, x in enumerate(operands) if varies[i]}

    def one_block(own: dict[int, jax.Array]) -> list[jax.Array]:
        return kernel(*(dict(enumerate(operands)) | own).values(), np.int32(length))[:-1]

    if blocks > 1 and own:
        results = jax.lax.map(one_block, own)
    else:
        results = [x[None] for x in one_block({i: x[0] for i, x in own.items()})]
    axes = [_result_axes(step, batch) for batch in batches]
    return [
        by_run(x, [has[place] for has in axes]) if results_vary[place] else x[0]
        for place, x in enumerate(results)
    ]


def _lanes(step: Step, runs: int) -> tuple[int, int]:
    """How many runs one call of the kernel plays, and how many calls that takes."""
    largest = max(step.jaxpr.in_avals[step.held :], key=lambda kind: kind.size)
    if runs < _WIDTHS[0] or (largest.size > _LARGE_ARRAY and largest.shape[-1] >= _LONG_AXIS):
        return 1, runs
    blocks = -(-runs // _WIDTHS[-1])
    return next(lanes for lanes in _WIDTHS if lanes * blocks >= runs), blocks


def _kernel(
    step: Step,
    varies: Sequence[bool],
    results_vary: Sequence[bool],
    lanes: int,
    length: int,
    threads: int,
) -> Any:
    processor, kinds = machine.host(), step.jaxpr.out_avals
    program = Program.of(step, varies, lanes, length)
    source = Source.of(program, len(kinds), processor.register_bytes, threads)
    results = [
        jax.ShapeDtypeStruct(
            (*(length,) * (place >= step.carries), *kind.shape, *(lanes,) * results_vary[place]),
            kind.dtype,
        )
        for place, kind in enumerate(kinds)
    ]
    return jax.ffi.ffi_call(
        machine.loaded(source.text, processor),
        [*results, jax.ShapeDtypeStruct((source.scratch_bytes,), np.uint8)],
        input_output_aliases={step.held + place: place for place in range(step.carries)},
    )


_scan = Primitive("cocojax_fused_scan")
_scan.multiple_results = True
_scan.def_impl(lambda *operands, **params: jax.jit(partial(_scan.bind, **params))(*operands))
_scan.def_abstract_eval(_shapes)
mlir.register_lowering(_scan, mlir.lower_fun(_plain))
mlir.register_lowering(_scan, _lowering, platform="cpu")
batching.primitive_batchers[_scan] = _mapped
ad.primitive_jvps[_scan] = _with_tangents
