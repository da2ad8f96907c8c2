"""Options for XLA that suit a sweep's programs on a CPU."""

import functools
from typing import Any

import jax

# A CPU that has AVX-512 is otherwise held to half that width. Others are unaffected.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Above a few thousand elements XLA hands reductions to a library, which is fast on one long sum,
# but slow on lanes and on many short rows.
_OWN_REDUCTIONS = ("xla_cpu_experimental_ynn_fusion_type", "")


def cpu_options(many_sums: bool) -> dict[str, Any]:
    wanted = [_WIDE_VECTORS, _OWN_REDUCTIONS] if many_sums else [_WIDE_VECTORS]
    return dict(filter(_is_supported, wanted))


@functools.cache
def _is_supported(option: tuple[str, Any]) -> bool:
    """Whether this version of XLA knows the option."""
    try:
        jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
