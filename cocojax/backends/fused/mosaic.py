"""A scan as one Pallas kernel for an NVIDIA GPU, with a run in each lane.

The step is written out entry by entry, so that each entry of the carry is a register. All that goes
in or out is packed into 32-bit words.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn

from cocojax.backends.fused.mosaic_kernel import LANES, Words, scan_words
from cocojax.backends.interface import Backend, Step, Workload
from cocojax.backends.xla.counting_later import CountingLater
from cocojax.numerics import entrywise
from cocojax.numerics.entrywise import Unwritable
from cocojax.numerics.jaxprs import Value, evaluate
from cocojax.pytree import PyTree, T, working_dtype

_MOST_ENTRIES = 64
_MOST_TEMPORARY_ENTRIES = _MOST_ENTRIES**2
_TYPES = ("float32", "int32", "bool")
_EARLIEST_JAX = (0, 12)


class Mosaic(CountingLater):
    """Its results cannot be differentiated. No GPU has run it, so each program is checked first."""

    kernel = "fused"
    checked_against: ClassVar[Backend | None] = CountingLater()
    chunk_rounds = 8192  # A chunk's own launches are the only ones.

    def scan(self, step: Step[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
        return _fused_scan(step, parameters, carry, xs, interpret=False)

    def obstacle(self, work: Workload) -> str | None:
        if "cuda" not in work.device.client.platform_version.lower():
            return f"it needs an NVIDIA GPU, and this is a {work.device.device_kind}"
        if jax.__version_info__ < _EARLIEST_JAX:
            return f"on a GPU it needs jax 0.12 or later, and this is {jax.__version__}"
        return _obstacle_in_round(self, work)


class InterpretedMosaic(Mosaic):
    """The same kernel in Pallas's interpreter, which the tests pass as `kernel=` on a CPU."""

    checked_against = None

    def scan(self, step: Step[T], parameters: PyTree, carry: T, xs: PyTree) -> tuple[T, PyTree]:
        return _fused_scan(step, parameters, carry, xs, interpret=True)

    def obstacle(self, work: Workload) -> str | None:
        return _obstacle_in_round(self, work)


def _obstacle_in_round(backend: Mosaic, work: Workload) -> str | None:
    if working_dtype() != "float32":
        return "it plays only in float32"
    if work.in_sweep and work.transformed:
        return "it takes no gradients"
    if work.adaptive:
        return "the adversary is adaptive"
    if work.split:
        return "the policy is split over devices"
    if (size := work.state_values) > _MOST_ENTRIES:
        return f"the state has an array of {size} numbers, and the limit is {_MOST_ENTRIES}"
    try:
        work.trace(backend)
    except Unwritable as error:
        return f"a round has {error}, which the kernel does not support"
    return None


def _fused_scan(
    step: Step[T], parameters: PyTree, carry: T, xs: PyTree, interpret: bool
) -> tuple[T, PyTree]:
    """It raises `Unwritable`, naming the array or operation that it does not support."""
    first = jax.tree.map(lambda x: x[0], xs)

    def whole_step(held: tuple[PyTree, T], x: PyTree) -> PyTree:
        carry, y = step(*held, x)
        return (held[0], carry), y

    jaxpr, shapes = jax.make_jaxpr(whole_step, return_shape=True)((parameters, carry), first)
    _check_arrays(jaxpr.in_avals)

    @jax.jit
    def word_step(held: Words, drawn: Words) -> tuple[Words, Words]:
        inputs = _tables([*held, *drawn], jaxpr.in_avals)
        outputs = map(entrywise.table_of, evaluate(jaxpr, inputs, _apply))
        words = [jnp.broadcast_to(_word(x), (LANES,)) for table in outputs for x in table.flat]
        return words[: len(held)], words[len(held) :]

    scan = _batchable(partial(scan_words, word_step, interpret=interpret))
    held, emitted = scan(_packed((parameters, carry)), jax.vmap(_packed)(xs))
    return _unpacked(held, shapes[0])[1], jax.vmap(lambda row: _unpacked(row, shapes[1]))(emitted)


def _check_arrays(avals: Iterable[Any]) -> None:
    for aval in avals:
        if str(aval.dtype) not in _TYPES:
            raise Unwritable(f"an array of {aval.dtype}")
        if aval.size > _MOST_TEMPORARY_ENTRIES:
            raise Unwritable(f"an array of {aval.size} numbers")


def _apply(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    """What Mosaic GPU lacks is rewritten or refused here, so that the interpreter does the same."""
    name, params = equation.primitive.name, equation.params
    results: list[Any] = [variable.aval for variable in equation.outvars]
    _check_arrays(results)

    def rewritten(function: Callable[[jax.Array], jax.Array]) -> list[Value]:
        return evaluate(jax.make_jaxpr(function)(equation.invars[0].aval), operands, _apply)

    match name:
        case "stop_gradient" | "copy" | "optimization_barrier":
            return operands
        case "iota":
            return [Value(np.indices(params["shape"], params["dtype"])[params["dimension"]], False)]
        case "ceil":
            return rewritten(_ceil)
        case "is_finite":
            return rewritten(lambda x: jnp.abs(x) < jnp.inf)
        case "convert_element_type" if results[0].dtype == jnp.bool:
            return rewritten(lambda x: x != 0)
        case "integer_pow" if params["y"] < 0:
            return rewritten(lambda x: 1 / x ** -params["y"])
    lacking = {"rem": results and results[0].dtype == jnp.float32, "select_n": len(operands) > 3}
    if lacking.get(name, name in ("pow", "expm1", "log1p")):
        raise Unwritable(f"the operation {name}")
    return entrywise.on_tables(equation, operands)


def _ceil(x: jax.Array) -> jax.Array:
    nearest = jnp.round(x)
    return jnp.where(nearest < x, nearest + 1, nearest)


def _batchable(scan: Callable[..., T]) -> Callable[..., T]:
    """Under each `vmap`, its arguments gain a leading axis: of length 1 where they do not vary."""
    mapped = custom_vmap(scan)

    @mapped.def_vmap
    def with_axis(size: int, batched: Sequence[bool], *arrays: jax.Array) -> tuple[T, Any]:
        aligned = (x if varies else x[None] for x, varies in zip(arrays, batched, strict=True))
        return mapped(*aligned), (True, True)

    return mapped


def _word(x: jax.Array) -> jax.Array:
    x = jnp.asarray(x)
    return lax.bitcast_convert_type(x, jnp.int32) if x.dtype == jnp.float32 else x.astype(jnp.int32)


def _number(word: jax.Array, dtype: np.dtype) -> jax.Array:
    return word != 0 if dtype == jnp.bool else lax.bitcast_convert_type(word, dtype)


def _packed(tree: PyTree) -> jax.Array:
    return jnp.concatenate([_word(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def _unpacked(words: jax.Array, shapes: T) -> T:
    leaves, structure = jax.tree.flatten(shapes)
    parts = jnp.split(words, np.cumsum([leaf.size for leaf in leaves]))
    pairs = zip(parts, leaves, strict=False)
    return jax.tree.unflatten(structure, [_number(p, x.dtype).reshape(x.shape) for p, x in pairs])


def _tables(words: Words, avals: Sequence[Any]) -> list[Value]:
    rest = iter(words)

    def next_table(aval: Any) -> np.ndarray:
        return entrywise.table(aval.shape, lambda _: _number(next(rest), aval.dtype))

    return [Value(next_table(aval), True) for aval in avals]
