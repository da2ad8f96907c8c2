"""What XLA's back ends share: the compiler's options for a CPU, and how far to unroll a scan."""

import contextlib
import contextvars
import functools
import gc
from collections.abc import Iterator

import jax

from cocojax.backends.interface import Backend, CompilerOptions, Workload
from cocojax.jax_internals.core import Jaxpr
from cocojax.jax_internals.jaxprs import has_loop
from cocojax.runtime.configuration import default_platform, set_within

# A CPU that has AVX-512 is otherwise held to half that width. Others are unaffected.
_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
# Above a few thousand elements XLA hands reductions to a library, which is fast on one long sum,
# but slow on lanes and on many short rows.
_OWN_REDUCTIONS = ("xla_cpu_experimental_ynn_fusion_type", "")
# A loop that is one kernel uses one core. Otherwise each large operation is spread over all.
_NO_LOOP_KERNELS = ("xla_disable_hlo_passes", "small-while-loop-hoisting")
_LESS_EFFORT = (("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1))

# On a cover of so many points, a user's function takes long enough to share among the cores.
_HEAVY_POINTS = 2**17
# Unrolled rounds need no copies between them, but take longer to compile.
_UNROLLED_ROUNDS = 5
# Beyond this many updates of a state's entry, slower code loses more than quick compiling saves.
_BRIEF_UPDATES = 2**31
# Tracing makes many objects and few cycles, and Python would spend a tenth of it looking for those.
_OBJECTS_A_COLLECTION = 100_000

_played_once = contextvars.ContextVar("played_once", default=False)


class TunedForCpu(Backend):
    """Base of the back ends that set XLA's options for a CPU."""

    def compiler_options(self, work: Workload) -> CompilerOptions:
        heavy = work.opaque and work.on_cover and work.state_values >= _HEAVY_POINTS
        return cpu_options(work.runs > 1 or work.opaque, heavy, work.brief)


def cpu_options(
    many_sums: bool, heavy_rounds: bool = False, brief: bool = False
) -> CompilerOptions:
    """The options that apply, among those that this version of XLA knows."""
    wanted = [_WIDE_VECTORS, *[_OWN_REDUCTIONS] * many_sums, *_LESS_EFFORT * brief]
    wanted += [_NO_LOOP_KERNELS] * heavy_rounds
    return tuple(filter(_is_supported, wanted)) if default_platform() == "cpu" else ()


@contextlib.contextmanager
def played_once() -> Iterator[None]:
    """A context for sweeps whose programs will not be reused, so that compile time matters."""
    thresholds = gc.get_threshold()
    if 0 < thresholds[0] < _OBJECTS_A_COLLECTION:
        gc.set_threshold(_OBJECTS_A_COLLECTION)
    try:
        with set_within(_played_once, True):
            yield
    finally:
        if thresholds[0] < _OBJECTS_A_COLLECTION:
            gc.set_threshold(*thresholds)


def is_brief(updates: int) -> bool:
    """Whether so much work is best done by code that is slower, but compiles in half the time."""
    return _played_once.get() and updates <= _BRIEF_UPDATES


def unroll_factor(step: Jaxpr) -> int:
    return 1 if has_loop(step) else _UNROLLED_ROUNDS


@functools.cache
def _is_supported(option: tuple[str, object]) -> bool:
    """Whether this version of XLA knows the option."""
    try:
        jax.jit(lambda: 0, compiler_options=dict([option])).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
