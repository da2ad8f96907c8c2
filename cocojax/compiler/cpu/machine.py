"""Compiling a kernel's source with LLVM, and telling XLA where the code is."""

import contextlib
import contextvars
import ctypes
import functools
import hashlib
import sys
import threading
from typing import Any, NamedTuple

import jax

from cocojax.compiler.cpu import ffi
from cocojax.compiler.errors import Declined
from cocojax.runtime.configuration import set_within

_NOTHING = "define internal void @play(ptr, ptr, i64, i64) { ret void }"

# XLA keeps a kernel's address for as long as the process lives, so no code can be unloaded. Each
# kernel takes tens of kilobytes and up to three memory maps.
MOST_KERNELS = 8192

_lock = threading.Lock()
_loaded: set[str] = set()
_waiting: dict[str, tuple[str, "Processor"]] = {}
_is_postponed = contextvars.ContextVar("is_postponed", default=False)


class PostponedFailure(Exception):
    """LLVM failed on a kernel that a lowered program already calls."""


class Processor(NamedTuple):
    """A processor, by the names that LLVM gives it and its features."""

    triple: str
    name: str
    features: str

    @property
    def register_bytes(self) -> int:
        return 64 if "+avx512f" in self.features else 32 if "+avx" in self.features else 16

    def target(self) -> Any:
        target = _llvm().Target.from_triple(self.triple)
        return target.create_target_machine(self.name, self.features, opt=2, jit=True)


@functools.cache
def obstacle() -> str | None:
    """Why no kernel can be compiled or called here, if none can."""
    if sys.maxsize < 2**32 or ffi.known_version() is None:
        return "this jaxlib calls foreign code in a way that cocojax does not know"
    try:
        loaded(_NOTHING + ffi.handler(threads=1), host())
    except (AttributeError, ImportError, OSError, RuntimeError) as error:
        return f"llvmlite does not load here ({error})"
    return None


@functools.cache
def host() -> Processor:
    llvm = _llvm()
    features = ""
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every system.
        features = llvm.get_host_cpu_features().flatten()
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def optimised(text: str, target: Any) -> Any:
    """The module. Its loops are vectorised already, so it needs only a few quick passes."""
    llvm = _llvm()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_loop_rotate_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    module.verify()  # Here a fault raises, where later it would end the process.
    return module


def loaded(text: str, processor: Processor) -> str:
    """Compile and register a kernel. Returns its name for XLA, which is a hash of its source."""
    name = "cocojax_" + hashlib.sha256(f"{processor}{text}".encode()).hexdigest()[:32]
    if name not in _loaded and len(_loaded) >= MOST_KERNELS:
        raise Declined(f"a new kernel, and this process holds its limit of {MOST_KERNELS}")
    if _is_postponed.get():
        _waiting[name] = text, processor
    else:
        _load(name, text, processor)
    return name


def postponing() -> contextlib.AbstractContextManager[None]:
    """A context in which `loaded` leaves the compiling to `load_waiting`, for another thread."""
    return set_within(_is_postponed, True)


def load_waiting() -> None:
    for name, source in _waiting.copy().items():
        try:
            _load(name, *source)
        except Exception as error:
            raise PostponedFailure from error
        _waiting.pop(name, None)


def drop_failures() -> None:
    """Load the waiting kernels that LLVM can compile, and stop waiting for the others."""
    for name, source in _waiting.copy().items():
        with contextlib.suppress(Exception):
            _load(name, *source)
        _waiting.pop(name, None)


def address(name: str, function: str) -> int:
    """The address of one of a loaded kernel's external functions."""
    with _lock:
        return _engine().get_function_address(f"{name}_{function}")


def _load(name: str, text: str, processor: Processor) -> None:
    """Only the object code is kept: a module and its target machine would hold megabytes."""
    with _lock:
        if name in _loaded:
            return
        target = processor.target()
        module = optimised(text, target)
        for function in module.functions:
            if not function.is_declaration:  # All kernels share one table of symbols.
                function.name = f"{name}_{function.name}"
        _engine().add_object_file(_llvm().ObjectFileRef.from_data(target.emit_object(module)))
        _engine().finalize_object()
        handler = ctypes.CFUNCTYPE(None)(_engine().get_function_address(f"{name}_handler"))
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
        _loaded.add(name)


@functools.cache
def _engine() -> Any:
    return _llvm().create_mcjit_compiler(_llvm().parse_assembly(""), host().target())


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding  # Imported late, since it is slow and may fail.

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding
