"""From a step on pytrees to a jaxpr on plain arrays."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cocojax.compiler.errors import Declined
from cocojax.compiler.scan.step import Step
from cocojax.core.pytree import PyTree, T
from cocojax.identity.structure import is_key
from cocojax.jax_internals.jaxprs import call, without_dead_code

# From the parameters, the carry and one row of input to the next carry and a row of output.
StepFunction = Callable[[Any, T, Any], tuple[T, PyTree]]


class Traced(NamedTuple):
    """A scan's step and its operands, with each random key as its `key_data`.

    Attributes:
        shapes: The types of the carry and of one row of output, as the step returns them.
    """

    step: Step
    operands: list[jax.Array]
    shapes: PyTree

    @classmethod
    def of(cls, step: StepFunction[T], parameters: PyTree, carry: T, xs: PyTree) -> "Traced":
        arguments, shapes = (parameters, carry, xs), []

        def on_key_data(*arrays: PyTree) -> PyTree:
            shapes.append(found := step(*jax.tree.map(_like, arrays, arguments)))
            return jax.tree.map(_key_data, found)

        parameters, carry, xs = jax.tree.map(_key_data, arguments)
        row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
        closed = jax.make_jaxpr(on_key_data)(parameters, carry, row)
        carries = jax.tree.leaves(carry)
        trees: Any = jax.tree.structure(shapes[0][0]), jax.tree.structure(carry)
        if trees[0] != trees[1] or any(
            (new.shape, new.dtype) != (jnp.shape(old), jnp.result_type(old))
            for new, old in zip(closed.out_avals, carries, strict=False)
        ):
            raise Declined("a state whose shapes or dtypes change from round to round")
        # The values that the step closes over may be tracers, so they become operands too.
        held = [*map(_key_data, closed.consts), *jax.tree.leaves(parameters)]
        count = len(closed.consts)

        def opened(*inputs: jax.Array) -> list[jax.Array]:
            consts = map(_like, inputs[:count], closed.consts)
            return call(closed, list(consts), *inputs[count:])

        whole = jax.make_jaxpr(opened)(*held, *carries, *jax.tree.leaves(row)) if count else closed
        needed, _ = without_dead_code(whole, [True] * len(whole.out_avals), kept_inputs=True)
        rows = jax.tree.leaves(xs)
        largest = max(whole.in_avals[len(held) :], key=lambda kind: kind.size).shape
        return cls(
            Step(needed, len(held), len(carries), len(rows[0]), largest),
            operands=[*held, *carries, *rows],
            shapes=jax.tree.map(jax.typeof, shapes[0]),
        )

    def rebuilt(self, results: Sequence[jax.Array]) -> Any:
        """The last carry and the outputs, from their arrays."""
        kinds, structure = jax.tree.flatten(self.shapes)
        return jax.tree.unflatten(structure, list(map(_like, results, kinds)))


def _key_data(x: Any) -> Any:
    return jax.random.key_data(x) if is_key(x) else x


def _like(data: jax.Array, model: Any) -> jax.Array:
    """The inverse of `_key_data`: wrap the data if `model` is a key."""
    is_keys = jax.dtypes.issubdtype(getattr(model, "dtype", float), jax.dtypes.prng_key)
    return jax.random.wrap_key_data(data, dtype=model.dtype) if is_keys else data
