"""Operations on a tangent that JAX is to keep whole, through `vmap` and in reverse mode too."""

from collections.abc import Callable, Sequence

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def linear_primitive(
    name: str, function: Callable[..., jax.Array], *other_rules: Callable[..., jax.Array] | None
) -> Primitive:
    """An elementwise function of arrays of one shape. In the first it is its own transpose.

    `other_rules` give its derivatives in the others, as for `ad.defjvp`.
    """
    primitive = Primitive(f"cocojax_{name}")

    def transposed(cotangent: jax.Array, _: object, *others: jax.Array) -> list[jax.Array | None]:
        is_zero = isinstance(cotangent, ad.Zero)
        return [None if is_zero else primitive.bind(cotangent, *others), *[None] * len(others)]

    def mapped(arrays: Sequence[jax.Array], axes: Sequence[int | None]) -> tuple[jax.Array, int]:
        pairs = list(zip(arrays, axes, strict=True))
        size = next(array.shape[axis] for array, axis in pairs if axis is not None)
        return primitive.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs)), 0

    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda first, *_: first)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    ad.defjvp(primitive, lambda tangent, _, *others: primitive.bind(tangent, *others), *other_rules)
    ad.primitive_transposes[primitive] = transposed
    batching.primitive_batchers[primitive] = mapped
    return primitive
