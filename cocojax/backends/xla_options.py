"""The options with which XLA compiles a sweep's programs on a CPU."""

import functools

import jax

from cocojax.backends.interface import Workload
from cocojax.runtime.configuration import default_platform

# Pairs of an XLA option's name and its value.
CompilerOptions = tuple[tuple[str, object], ...]

# By default XLA uses only half of each AVX-512 register. Other CPUs are unaffected.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Above a few thousand elements XLA hands reductions to a library, which is fast on one long sum
# but slow on many short rows. This turns that off.
_OWN_REDUCTIONS = ("xla_cpu_experimental_ynn_fusion_type", "")
# XLA compiles a loop as one kernel, on one core. Without that, each large operation uses all cores.
_NO_LOOP_KERNELS = ("xla_disable_hlo_passes", "small-while-loop-hoisting")
# Mapping a user's function over a cover of this size takes long enough to share among the cores.
_HEAVY_POINTS = 2**17


def options_for(work: Workload) -> CompilerOptions:
    is_heavy = work.maps_users_function and work.state_values >= _HEAVY_POINTS
    return cpu_options(many_sums=work.runs > 1 or work.maps_users_function, heavy_rounds=is_heavy)


def cpu_options(many_sums: bool, heavy_rounds: bool = False) -> CompilerOptions:
    """The options that apply, among those that this version of XLA knows."""
    wanted = [_WIDE_VECTORS, *[_OWN_REDUCTIONS] * many_sums, *[_NO_LOOP_KERNELS] * heavy_rounds]
    return tuple(filter(_is_supported, wanted)) if default_platform() == "cpu" else ()


@functools.cache
def _is_supported(option: tuple[str, object]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
