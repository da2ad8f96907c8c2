"""The one function that chooses a back end."""

import contextlib

from cocojax.backends.fused import Fused
from cocojax.backends.interface import Backend, Workload
from cocojax.backends.xla import Xla
from cocojax.comparator.kernel import ON_CPU
from cocojax.compiler.cpu import machine
from cocojax.compiler.cpu.target import OnCores
from cocojax.compiler.cuda.probe import working_target
from cocojax.compiler.cuda.target import OnGpu
from cocojax.compiler.errors import Declined
from cocojax.compiler.fallback import report_fallback
from cocojax.compiler.graph.nodes import LARGE
from cocojax.compiler.scan.step import Target
from cocojax.core.errors import InputError, suggest
from cocojax.core.machine import available_cores
from cocojax.runtime.configuration import default_device

# "ordinary" is another name for "xla".
KERNELS = ("auto", "xla", "ordinary", "fused")
# The plain scan, which defines every result.
REFERENCE: Backend = Xla()
# From this many runs to a stream of draws, it is cheaper to draw a chunk at a time.
_MANY_RUNS = 16
# This many streams of draws fill a CPU's vectors.
_FULL_LANES = 32

# One of `KERNELS`. A test may give a back end itself.
Kernel = str | Backend


def checked_kernel(kernel: object) -> Kernel:
    if isinstance(kernel, Backend) or (isinstance(kernel, str) and kernel in KERNELS):
        return "xla" if kernel == "ordinary" else kernel
    raise InputError(f"There is no kernel {kernel!r}. {suggest(str(kernel), KERNELS)}")


def choose_backend(kernel: Kernel, work: Workload) -> Backend:
    """The fastest back end of that kind for the workload.

    Raises:
        Declined: If the kernel is not "auto", and cannot play the workload.
    """
    xla = Xla(counts_later=not work.on_cpu and work.in_sweep and not work.transformed)
    if isinstance(kernel, Backend):
        return _first_that_plays([kernel], work)
    if kernel == "xla" or (kernel == "auto" and not work.on_cpu):
        return xla
    if kernel == "auto":
        try:
            return _first_that_plays([*_fused_on_cpu(work, only_if_faster=True), xla], work)
        except Exception as error:
            work.trace(xla)  # This raises the error again if it comes from the players' own code.
            report_fallback(error)
            return xla
    if work.on_cpu:
        return _first_that_plays(_fused_on_cpu(work, only_if_faster=False), work)
    if "cuda" not in work.device.client.platform_version.lower():
        raise Declined(f"it needs a CPU or an NVIDIA GPU, and this is a {work.device.device_kind}")
    try:
        target = working_target(work.device)
    except Declined as error:  # This GPU can launch none of our kernels.
        report_fallback(error)
        return xla
    return _first_that_plays(_fused_on_gpu(work, target), work)


def comparator_target(kernel: Kernel) -> Target | None:
    """What the comparator's search is compiled for, or None if it is left to XLA."""
    if kernel == "fused" and "cuda" in (device := default_device()).client.platform_version.lower():
        with contextlib.suppress(Declined):  # `choose_backend` warns of that.
            return working_target(device)
    return None if kernel == "xla" else ON_CPU


def compiler_on_cpu() -> Backend | None:
    """A fused back end whose `scan` raises `Declined` at once, or None if LLVM cannot be used."""
    return None if machine.obstacle() else Fused(eager=True)


def _first_that_plays(candidates: list[Backend], work: Workload) -> Backend:
    for backend in candidates:
        if not (obstacle := backend.obstacle(work)):
            return backend
    raise Declined(obstacle)


def _fused_on_cpu(work: Workload, only_if_faster: bool) -> list[Backend]:
    """The ways to fuse the rounds on a CPU, the fastest first."""
    is_large = work.state_values >= LARGE
    target = OnCores(threads=max(1, available_cores() // work.tiles) if is_large else 1)
    whole = work.in_sweep and not (is_large or work.kept_bytes or work.transformed)
    drawing = Fused(target, draws_in_rounds=True, whole_runs=whole, only_if_faster=True)
    ahead = Fused(target, whole_runs=whole and work.streams == 1, only_if_faster=only_if_faster)
    if work.draws_loop and work.streams < _FULL_LANES:  # Vectorise the loop over rounds instead.
        return [ahead]
    if work.draws_from_table:  # A table in each lane is slow to read, and so is its gradient.
        return [drawing, ahead] if work.streams == 1 and not work.transformed else [ahead]
    return [drawing, ahead] if work.transformed or not _many_share_draws(work) else [ahead]


def _fused_on_gpu(work: Workload, target: OnGpu) -> list[Backend]:
    """Rounds draw for themselves, unless many teams would repeat it or a gradient reads a table."""
    if work.draws_from_table:
        draws_in_rounds = not work.transformed
    else:
        draws_in_rounds = work.transformed or not _many_share_draws(work)
    return [*[Fused(target, draws_in_rounds=True)] * draws_in_rounds, Fused(target)]


def _many_share_draws(work: Workload) -> bool:
    return work.runs >= _MANY_RUNS * work.streams
