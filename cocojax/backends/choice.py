"""The one place that chooses a back end."""

from cocojax.backends.fused.mosaic import InterpretedMosaic, Mosaic
from cocojax.backends.interface import Backend, Workload
from cocojax.backends.xla.counting_later import CountingLater
from cocojax.backends.xla.lanes import Lanes
from cocojax.backends.xla.packed import Packed
from cocojax.backends.xla.rematerialised import Rematerialised
from cocojax.errors import InputError, suggest

KERNELS = ("ordinary", "fused")

# One of those names. A back end itself may be given, to test it.
Kernel = str | Backend


def choose_backend(kernel: Kernel, work: Workload) -> Backend:
    """The fastest one of that kind for the workload. Its `obstacle` is still to be asked."""
    if isinstance(kernel, Backend):
        return kernel
    if kernel == "fused":
        return InterpretedMosaic() if work.on_cpu else Mosaic()
    if not work.on_cpu:
        return CountingLater() if work.in_sweep else Rematerialised()
    if work.transformed or (work.in_sweep and work.split):
        return Rematerialised()
    if work.runs == 1 and Packed.pays_for(work):
        return Packed()
    if work.in_sweep:
        return Lanes(draws_in_lanes=work.by_seed and not work.brief)
    return Rematerialised()


def checked_kernel(kernel: object) -> Kernel:
    if isinstance(kernel, Backend) or (isinstance(kernel, str) and kernel in KERNELS):
        return kernel
    raise InputError(f"There is no kernel {kernel!r}. {suggest(str(kernel), KERNELS)}")
