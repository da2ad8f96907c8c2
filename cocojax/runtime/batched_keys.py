"""Random numbers that do not depend on the batch, whichever generator a user's code chooses.

Under `vmap`, JAX's rbg generators draw a whole batch from its first key. A round would then differ
between a run, a sweep and the comparator. Within `keys_alone(True)` each key draws by itself.
Outside it, JAX's own rules apply.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import Primitive, primitives
from jax.interpreters import batching

from cocojax.identity.structure import is_key

keys_alone = jax.make_user_context(False)


def _guard(primitive: Primitive) -> None:
    usual = batching.fancy_primitive_batchers[primitive]

    def rule(batch: Any, arrays: Sequence[jax.Array], axes: Sequence[Any], **params: Any) -> Any:
        is_rbg = not is_key(arrays[0]) or "rbg" in str(arrays[0].dtype)
        if not (keys_alone.value and is_rbg) or all(axis is None for axis in axes):
            return usual(batch, arrays, axes, **params)
        rows = [
            batching.bdim_at_front(*pair, batch.size) for pair in zip(arrays, axes, strict=True)
        ]
        results = jax.lax.map(lambda row: primitive.bind(*row, **params), rows)
        return results, [0] * len(results) if primitive.multiple_results else 0

    batching.fancy_primitive_batchers[primitive] = rule


for _name in ("random_bits_p", "random_split_p", "random_fold_in_p", "rng_bit_generator_p"):
    _guard(getattr(primitives, _name))
