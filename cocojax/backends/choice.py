"""The one place that chooses a back end."""

import warnings

from cocojax.backends.fused.llvm_backend import Llvm
from cocojax.backends.fused.nodes import LARGE
from cocojax.backends.fused.warp_backend import Warp, is_nvidia, what_warp_lacks
from cocojax.backends.interface import Backend, Workload
from cocojax.backends.xla.counting_later import CountingLater
from cocojax.backends.xla.lanes import Lanes
from cocojax.backends.xla.packed import Packed
from cocojax.backends.xla.rematerialised import Rematerialised
from cocojax.errors import InputError, RunWarning, suggest
from cocojax.machine import available_cores

KERNELS = ("auto", "ordinary", "fused")
_MANY_RUNS = 16

# One of those names. A back end itself may be given, to test it.
Kernel = str | Backend


def choose_backend(kernel: Kernel, work: Workload) -> Backend:
    """The fastest one of that kind for the workload. Its `obstacle` is still to be asked."""
    if isinstance(kernel, Backend):
        return kernel
    if kernel == "ordinary" or (kernel == "auto" and not work.on_cpu):
        return _ordinary(work)
    if not work.on_cpu:
        if is_nvidia(work) and (lack := what_warp_lacks(work)):
            message = f"The ordinary kernel plays in place of the fused one. {lack}."
            warnings.warn(message, RunWarning, stacklevel=2)
            return _ordinary(work)
        return Warp()
    fused = _fused(work, only_if_faster=kernel == "auto")
    return _ordinary(work) if kernel == "auto" and fused.obstacle(work) else fused


def _fused(work: Workload, only_if_faster: bool) -> Llvm:
    is_large = work.state_values >= LARGE
    threads = max(1, available_cores() // work.tiles) if is_large else 1
    whole = work.in_sweep and not (is_large or work.records or work.transformed)
    drawing = Llvm(threads=threads, only_if_faster=True, draws_in_rounds=True, whole_runs=whole)
    if _draws_best_in_rounds(work) and not drawing.obstacle(work):
        return drawing
    whole = whole and (work.streams == 1 or work.brief)
    return Llvm(work.by_seed and not whole, threads, only_if_faster, whole_runs=whole)


def _draws_best_in_rounds(work: Workload) -> bool:
    if work.draws_loop:  # The rounds of a chunk could share it.
        return False
    if work.draws_from_table:  # A table in each lane is slow to read, and so is its gradient.
        return work.streams == 1 and not work.transformed
    # Draws that many runs share are cheaper a chunk at a time, and so they are to compile.
    return work.transformed or not (work.brief or work.runs >= _MANY_RUNS * work.streams)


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
