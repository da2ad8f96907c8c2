"""Calls a small kernel directly from Python, since XLA's dispatch takes far longer than it runs."""

import ctypes
from collections.abc import Callable

import jax
import numpy as np

from cocojax.compiler.cpu import ffi, machine
from cocojax.compiler.cpu.source import Source
from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.program import Program
from cocojax.compiler.scan.tracing import Traced

# The entry point flushes denormals to zero, as XLA does, and then restores the caller's mode.
_ENTRY = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)

define void @direct(ptr %frame) {
  %callers = alloca i32
  %ours = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %callers)
  %mode = load i32, ptr %callers
  %flushing = or i32 %mode, 32832
  store i32 %flushing, ptr %ours
  call void @llvm.x86.sse.ldmxcsr(ptr %ours)
  call ptr @handler(ptr %frame)
  call void @llvm.x86.sse.ldmxcsr(ptr %callers)
  ret void
}
"""


class DirectKernel:
    """A compiled function from one vector to another. The function must not close over an array.

    Raises:
        Declined: If the function cannot be compiled, or this is not an x86 processor.
    """

    def __init__(self, function: Callable[[jax.Array], jax.Array], example: np.ndarray) -> None:
        if machine.obstacle() or not machine.host().triple.startswith("x86_64"):
            raise Declined("a processor that it cannot be called on")
        step = Traced.of(lambda _, __, row: ((), function(row)), (), (), example[None]).step
        if step.held:
            raise Declined("an array that it closes over")
        processor = machine.host()
        source = Source.of(Program.of(step, [False], 1), 1, processor.register_bytes, 1)
        name = machine.loaded(source.text + _ENTRY, processor)
        self._entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(machine.address(name, "direct"))
        self._avals = example, step.jaxpr.out_avals[0]
        self._scratch_bytes = source.scratch_bytes

    def caller(self) -> Callable[..., np.ndarray]:
        """A function that concatenates its arguments and calls the kernel on that vector.

        The function has its own buffers, so only one thread may call it at a time.
        """
        given, found = (np.empty(aval.shape, aval.dtype) for aval in self._avals)
        frame = ffi.Frame(
            [given, np.ones((), np.int32)], [found, np.empty(self._scratch_bytes, np.uint8)]
        )

        def call(*parts: np.ndarray) -> np.ndarray:
            np.concatenate(parts, out=given)
            self._entry(frame.address)
            return found.copy()

        return call
