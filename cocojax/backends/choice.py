"""The one place that chooses a back end."""

from cocojax.backends.fused.llvm_backend import Llvm
from cocojax.backends.fused.nodes import LARGE
from cocojax.backends.interface import Backend, Workload
from cocojax.backends.xla.counting_later import CountingLater
from cocojax.backends.xla.lanes import Lanes
from cocojax.backends.xla.packed import Packed
from cocojax.backends.xla.rematerialised import Rematerialised
from cocojax.errors import InputError, suggest
from cocojax.machine import available_cores

KERNELS = ("auto", "ordinary", "fused")

# One of those names. A back end itself may be given, to test it.
Kernel = str | Backend


def choose_backend(kernel: Kernel, work: Workload) -> Backend:
    """The fastest one of that kind for the workload. Its `obstacle` is still to be asked."""
    if isinstance(kernel, Backend):
        return kernel
    if kernel == "ordinary" or (kernel == "auto" and not work.on_cpu):
        return _ordinary(work)
    if not work.on_cpu:
        from cocojax.backends.fused.mosaic import Mosaic  # Pallas is slow to import.

        return Mosaic()
    threads = max(1, available_cores() // work.tiles) if work.state_values >= LARGE else 1
    drawing = Llvm(threads=threads, only_if_faster=True, draws_in_rounds=True)
    if not drawing.obstacle(work):
        return drawing
    fused = Llvm(work.by_seed, threads, only_if_faster=kernel == "auto")
    return _ordinary(work) if kernel == "auto" and fused.obstacle(work) else fused


def _ordinary(work: Workload) -> Backend:
    if not work.on_cpu:
        return CountingLater() if work.in_sweep and not work.transformed else Rematerialised()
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
