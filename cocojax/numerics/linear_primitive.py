"""Operations on a tangent that JAX is to keep whole, through `vmap` and in reverse mode too."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from cocojax.jax_internals.primitives import Zero, bdim_at_front, define_rules, new_primitive

Function = Callable[..., jax.Array]


def linear_operation(name: str, function: Function, *other_rules: Function | None) -> Function:
    """An elementwise function of arrays of one shape. In the first it is its own transpose.

    `other_rules` give its derivative with respect to each other argument, as
    `rule(tangent, *arguments)`. None stands for zero.
    """
    primitive = new_primitive(
        f"cocojax_{name}", lambda *arrays: [function(*arrays)], lambda first, *_: [first]
    )

    def operation(*arrays: jax.Array) -> jax.Array:
        return primitive.bind(*arrays)[0]

    def jvp(arrays: Sequence[jax.Array], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
        result = operation(*arrays)
        rules = lambda tangent, _, *others: operation(tangent, *others), *other_rules
        terms = [
            rule(tangent, *arrays)
            for rule, tangent in zip(rules, tangents, strict=False)
            if rule and not isinstance(tangent, Zero)
        ]
        zero = Zero(jax.typeof(result).to_tangent_aval())
        return [result], [sum(terms[1:], terms[0]) if terms else zero]

    def transpose(cotangents: Sequence[Any], _: object, *others: jax.Array) -> list[Any]:
        is_zero = isinstance(cotangents[0], Zero)
        return [None if is_zero else operation(cotangents[0], *others), *[None] * len(others)]

    def batched(arrays: Sequence[jax.Array], axes: Sequence[Any]) -> tuple[list[Any], list[int]]:
        pairs = list(zip(arrays, axes, strict=True))
        size = next(array.shape[axis] for array, axis in pairs if axis is not None)
        return primitive.bind(*(bdim_at_front(*pair, size) for pair in pairs)), [0]

    define_rules(primitive, batching_rule=batched, jvp=jvp, transpose=transpose)
    return operation
