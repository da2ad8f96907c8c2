"""Executes the GPU's kernels on a CPU: the same LLVM, with threads.c for NVIDIA's intrinsics."""

import ctypes
import dataclasses
import enum
import functools
import re
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from llvmlite import binding

from cocojax.backends.fused import Fused
from cocojax.compiler.cpu import ffi, machine
from cocojax.compiler.cuda.target import OnGpu
from cocojax.compiler.cuda.teams import Gpu, Team
from cocojax.compiler.emit.writer import Writer

RUNTIME = Path(__file__).with_name("threads.c")
# So few multiprocessors that a modest cover has the whole device.
SMALL_GPU = Gpu(capability=75, multiprocessors=3)

_SUBSTITUTIONS = {
    r"@llvm\.nvvm\.read\.ptx\.sreg\.tid\.x": "@gpu_thread",
    r"@llvm\.nvvm\.read\.ptx\.sreg\.ctaid\.x": "@gpu_block",
    r"@llvm\.nvvm\.barrier0": "@gpu_sync_block",
    r"@llvm\.nvvm\.bar\.warp\.sync": "@gpu_sync_warp",
    r"@llvm\.nvvm\.shfl\.sync\.bfly\.i32": "@gpu_shuffle",
    r"@llvm\.nvvm\.ex2\.approx\.ftz\.f": "@gpu_exp2",
    r"@llvm\.trap": "@gpu_trap",
    r"@__nv_": "@",
    r"addrspacecast ptr addrspace\(3\) @shared to ptr": "call ptr @gpu_shared_memory()",
    r"(%\w+ = load atomic)": r"call void @gpu_look()\n\1",
    r'syncscope\("device"\)': "",
    r"ptx_kernel void @play": "void @kernel",
}


class Failure(enum.IntFlag):
    TRAPPED = 1
    DEADLOCKED = 2
    MISUSED = 4


@functools.cache
def _runtime():
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/threads.so"
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", RUNTIME, "-o", library, "-lm"], check=True)
        binding.load_library_permanently(library)
        return ctypes.CDLL(library)


def failures():
    """What has gone wrong in any launch since the last call. Its results are then garbage."""
    return Failure(_runtime().gpu_failures()) if _runtime.cache_info().currsize else Failure(0)


@dataclasses.dataclass(frozen=True)
class Emulated(OnGpu):
    """`resident_blocks` is by default a block for each multiprocessor, or one if that is unsure."""

    gpu: Gpu = SMALL_GPU
    descending: bool = False
    resident_blocks: int | None = None
    platforms = ("cpu",)

    def launch(self, kernel, results, aliases):
        _runtime()
        text, operands = self.edited(kernel), len(kernel.read) + len(kernel.aliased)
        for pattern, replacement in _SUBSTITUTIONS.items():
            text = re.sub(pattern, replacement, text)
        out, pointers = Writer(), range(operands + len(results))
        for index in pointers:
            field = f"getelementptr ptr, ptr %pointers, i64 {index}"
            out.do(f"store {ffi.buffer(out, index, operands)}, {out.let(field, 'ptr')}")
        for index, aval in enumerate(results):  # What a kernel has not written is NaN.
            if index not in kernel.aliased:
                start = ffi.buffer(out, operands + index, operands)
                size = aval.size * np.dtype(aval.dtype).itemsize
                out.do(f"call ptr @memset({start}, i32 255, i64 {size})")
        resident = self.gpu.multiprocessors if self.gpu.keeps_blocks_resident else 1
        grid = kernel.blocks, kernel.threads, self.resident_blocks or resident, int(self.descending)
        sizes = ", ".join(f"i32 {each}" for each in grid)
        lines = [
            text,
            "declare ptr @memset(ptr, i32, i64)",
            "declare ptr @gpu_shared_memory()",
            "declare void @gpu_look()",
            "declare void @gpu_launch(ptr, ptr, i32, i32, i32, i32)",
            "define internal void @thread(ptr %pointers) {",
            *(f"%at{i} = getelementptr ptr, ptr %pointers, i64 {i}" for i in pointers),
            *(f"%pointer{i} = load ptr, ptr %at{i}" for i in pointers),
            f"call void @kernel({', '.join(f'ptr %pointer{i}' for i in pointers)})",
            "ret void\n}",
            "define internal void @play(ptr %frame, ptr %team, i64 %member, i64 %size) {",
            f"%pointers = alloca [{len(pointers)} x ptr]",
            *out.entry,
            *out.body,
            f"call void @gpu_launch(ptr @thread, ptr %pointers, {sizes})",
            "ret void\n}",
            ffi.handler(threads=1),
        ]
        name = machine.loaded("\n".join(lines), machine.host())
        return jax.ffi.ffi_call(name, results, input_output_aliases=aliases)

    def edited(self, kernel):
        """The kernel's text. A test may look at it here, or damage it."""
        return kernel.text


# Every shape of team. Between them they take their turns in both orders.
TEAMS = {
    "thread": Emulated(team=Team()),
    "part of a warp": Emulated(team=Team(4), descending=True),
    "warp": Emulated(team=Team(32)),
    "block": Emulated(team=Team(64), descending=True),
    "device": Emulated(SMALL_GPU._replace(multiprocessors=2**12), Team(64, 3)),
    "relaunched": Emulated(SMALL_GPU._replace(keeps_blocks_resident=False), Team(32, 2), True),
}


def backend(team=None, **options):
    """The GPU's back end, with a team of that name, or else with the one that it chooses."""
    return Fused(TEAMS[team] if team else Emulated(), **options)
