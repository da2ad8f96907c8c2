"""Compiles a kernel's LLVM assembly to PTX, which the GPU's driver compiles for the device."""

import functools
import os
import re
import shutil
import sys
import threading
from pathlib import Path
from typing import Any

OLDEST_CAPABILITY = 75
# From sm_80, a minimum that propagates NaN is one instruction. Kernels use no later feature.
_NEWEST_CAPABILITY = 80
_LIBDEVICE = "nvvm/libdevice/libdevice.10.bc"

_lock = threading.Lock()


@functools.lru_cache(maxsize=32)
def ptx_of(text: str, capability: int) -> str:
    llvm = _llvm()
    name = f"sm_{_NEWEST_CAPABILITY if capability >= _NEWEST_CAPABILITY else OLDEST_CAPABILITY}"
    with _lock:
        target = llvm.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(name, opt=2)
        module = llvm.parse_assembly(text, context := llvm.create_context())
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()
        if "@__nv_" in text:
            _link_libdevice(module, context)
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = False
        builder = llvm.create_pass_builder(target, options)
        builder.getModulePassManager().run(module, builder)
        return target.emit_assembly(llvm.parse_assembly(_with_opaque_sums(str(module)), context))


def libdevice() -> Path:
    """The path of NVIDIA's math library, in the wheel that jax[cuda] installs or in a toolkit."""
    roots = [Path(each, "nvidia", wheel) for each in sys.path for wheel in ("cu13", "cuda_nvcc")]
    roots += [Path(os.environ[name]) for name in ("CUDA_ROOT", "CUDA_HOME") if name in os.environ]
    roots += [Path(nvcc).resolve().parents[1] for nvcc in [shutil.which("nvcc")] if nvcc]
    for root in (*roots, Path("/usr/local/cuda")):
        if (root / _LIBDEVICE).exists():
            return root / _LIBDEVICE
    raise FileNotFoundError(
        f"{_LIBDEVICE} is missing. Install cocojax with the extra [cuda], or set CUDA_ROOT"
    )


def _with_opaque_sums(text: str) -> str:
    """Replace each 32-bit integer addition by inline PTX, which LLVM cannot analyse.

    LLVM 22's strength reduction compares such sums in pairs, and takes half a minute over a few
    dozen unrolled Threefry hashes. It cannot be turned off for one module.
    """
    call = r'call i32 asm "add.s32 $0, $1, $2;", "=r,r,r"(i32 \1, i32 \2) nounwind memory(none)'
    return re.sub(r"(?<== )add i32 (%[\w.]+), (%[\w.]+)", call, text)


def _link_libdevice(module: Any, context: Any) -> None:
    library = _llvm().parse_bitcode(libdevice().read_bytes(), context)
    library.triple, library.data_layout = module.triple, module.data_layout
    module.link_in(library)
    for each in (*module.functions, *module.global_variables):  # So what is unused is dropped.
        if not (each.is_declaration or each.name == "play" or each.name.startswith("llvm.")):
            each.linkage = "internal"


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding  # Here, since it takes a while, and may fail.

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding
