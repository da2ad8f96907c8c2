"""Options for XLA that suit a sweep's programs on a CPU."""

import contextlib
import contextvars
import functools

import jax

from cocojax.configuration import default_platform, set_within

# A CPU that has AVX-512 is otherwise held to half that width. Others are unaffected.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Above a few thousand elements XLA hands reductions to a library, which is fast on one long sum,
# but slow on lanes and on many short rows.
_OWN_REDUCTIONS = ("xla_cpu_experimental_ynn_fusion_type", "")
# A loop that is one kernel uses one core. Otherwise each large operation is spread over all.
_NO_LOOP_KERNELS = ("xla_disable_hlo_passes", "small-while-loop-hoisting")
_LESS_EFFORT = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))

_hurried = contextvars.ContextVar("hurried", default=False)

Options = tuple[tuple[str, object], ...]


def sweep_options(many_sums: bool, heavy_rounds: bool = False) -> Options:
    """Those that apply here, and that this version of XLA knows."""
    wanted = [_WIDE_VECTORS, *[_OWN_REDUCTIONS] * many_sums, *_LESS_EFFORT * _hurried.get()]
    wanted += [_NO_LOOP_KERNELS] * heavy_rounds
    return tuple(filter(_is_supported, wanted)) if default_platform() == "cpu" else ()


def hurried(wanted: bool) -> contextlib.AbstractContextManager[None]:
    """Compile in about half the time, to slower code. It pays on a short sweep that runs once."""
    return set_within(_hurried, wanted)


@functools.cache
def _is_supported(option: tuple[str, object]) -> bool:
    """Whether this version of XLA knows the option."""
    try:
        jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
