"""Calling a small kernel straight from Python. A call through XLA takes far longer than it does."""

import ctypes
from collections.abc import Callable

import jax
import numpy as np

from cocojax.compiler.cpu import ffi, machine
from cocojax.compiler.cpu.source import Source
from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.program import Program
from cocojax.compiler.scan.tracing import Traced

# It flushes denormals while it runs, as XLA does, and then restores the caller's mode.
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
    """A function from one vector to another, which closes over no array.

    Raises:
        Declined: If it cannot be compiled, or this is not an x86 processor.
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
        self._kinds = example, step.jaxpr.out_avals[0]
        self._scratch_bytes = source.scratch_bytes

    def caller(self) -> Callable[..., np.ndarray]:
        """The function, of the vector's parts. It has its own memory, for one thread at once."""
        given, found = (np.empty(kind.shape, kind.dtype) for kind in self._kinds)
        frame = ffi.Frame(
            [given, np.ones((), np.int32)], [found, np.empty(self._scratch_bytes, np.uint8)]
        )

        def call(*parts: np.ndarray) -> np.ndarray:
            np.concatenate(parts, out=given)
            self._entry(frame.address)
            return found.copy()

        return call
