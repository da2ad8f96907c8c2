"""The one place that chooses a back end."""

import warnings

from cocojax.backends.fused.cpu import FusedCpu
from cocojax.backends.fused.gpu import FusedGpu
from cocojax.backends.interface import Backend, Workload
from cocojax.backends.xla.counting_later import CountingLater
from cocojax.backends.xla.lanes import Lanes
from cocojax.backends.xla.packed import Packed
from cocojax.backends.xla.rematerialised import Rematerialised
from cocojax.compiler.cuda.probe import working_target
from cocojax.compiler.cuda.target import OnGpu
from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.nodes import LARGE
from cocojax.core.errors import InputError, RunWarning, suggest
from cocojax.core.machine import available_cores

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
    if work.on_cpu:
        fused = _fused_on_cpu(work, only_if_faster=kernel == "auto")
        return _ordinary(work) if kernel == "auto" and fused.obstacle(work) else fused
    if "cuda" not in work.device.client.platform_version.lower():
        raise InputError(
            f"The fused kernel needs a CPU or an NVIDIA GPU, and this is a "
            f"{work.device.device_kind}. Use the ordinary kernel."
        )
    try:
        return _fused_on_gpu(work, working_target(work.device))
    except Declined as error:
        message = f"The ordinary kernel plays in place of the fused one, since {error}."
        warnings.warn(message, RunWarning, stacklevel=2)
        return _ordinary(work)


def _fused_on_cpu(work: Workload, only_if_faster: bool) -> FusedCpu:
    is_large = work.state_values >= LARGE
    threads = max(1, available_cores() // work.tiles) if is_large else 1
    whole = work.in_sweep and not (is_large or work.records or work.transformed)
    drawing = FusedCpu(threads=threads, only_if_faster=True, draws_in_rounds=True, whole_runs=whole)
    if _draws_best_in_rounds(work) and not drawing.obstacle(work):
        return drawing
    whole = whole and (work.streams == 1 or work.brief)
    return FusedCpu(work.by_seed and not whole, threads, only_if_faster, whole_runs=whole)


def _draws_best_in_rounds(work: Workload) -> bool:
    if work.draws_loop:  # The rounds of a chunk could share it.
        return False
    if work.draws_from_table:  # A table in each lane is slow to read, and so is its gradient.
        return work.streams == 1 and not work.transformed
    # Draws that many runs share are cheaper a chunk at a time, and so they are to compile.
    return work.transformed or not (work.brief or _many_share_draws(work))


def _fused_on_gpu(work: Workload, target: OnGpu) -> FusedGpu:
    """Rounds draw for themselves, but not what many teams would repeat or a table's gradient."""
    drawing = FusedGpu(target, draws_in_rounds=True)
    if work.draws_from_table:
        is_better = not work.transformed
    else:
        is_better = work.transformed or not _many_share_draws(work)
    return drawing if is_better and not drawing.obstacle(work) else FusedGpu(target)


def _many_share_draws(work: Workload) -> bool:
    return work.runs >= _MANY_RUNS * work.streams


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
