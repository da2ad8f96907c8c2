"""Process-wide settings, and the default device. None changes unless `configure` is called."""

import contextlib
import contextvars
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from cocojax.core.machine import available_cores, host_memory
from cocojax.core.pytree import T
from cocojax.jax_internals.runtime import jax_has_started
from cocojax.jax_internals.settings import config
from cocojax.runtime.batched_keys import keys_alone
from cocojax.runtime.disk_cache import use_cache
from cocojax.runtime.forks import check_not_forked

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# Loops that touch fewer bytes than this compile to one kernel, with no dispatch between steps.
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_LOOP_BYTES = 1_000_000_000
_ASSUMED_BYTES = 8 * 2**30
# From this many values, XLA hands a floating reduction on a CPU to a vectorised library.
LIBRARY_REDUCTION = 4096

_memories = contextvars.ContextVar("memories", default=1)


def configure(*, cache: bool | str | os.PathLike[str] | None = None) -> None:
    """Tune JAX for long scans on a CPU. Call it before JAX's first computation.

    It makes each core a JAX device, and has XLA compile a whole loop as one kernel. Flags in
    `XLA_FLAGS`, and a device count that is already set, are kept. Too late a call only warns.

    Args:
        cache: Keep compiled programs for later processes, in JAX's persistent cache: a folder that
            only the user can open, or True for the one that `COCOJAX_CACHE` names, which may be
            "off", and otherwise one in the user's cache directory. It holds up to 256 MiB. False
            turns it off again. By default it is left as it is, which at first is off. A cache that
            has been set up through JAX's own settings is always left as it is.

    Examples:
        >>> import cocojax as cj
        >>> cj.configure()  # First in the program.  # doctest: +SKIP
    """
    if cache is not None:
        use_cache(cache)
    flags = os.environ.get("XLA_FLAGS", "")
    tuned = _with_loop_option(flags)
    count_is_set = (
        jax.config.jax_num_cpu_devices > 0 or "xla_force_host_platform_device_count" in flags
    )
    if jax_has_started():
        if tuned != flags or not count_is_set:
            warnings.warn(
                "cocojax.configure() came after JAX started, and cannot tune it. Results are "
                "the same, but slower. Call it before the first use of JAX.",
                RuntimeWarning,
                stacklevel=2,
            )
        return
    os.environ["XLA_FLAGS"] = tuned
    if not count_is_set:
        jax.config.update("jax_num_cpu_devices", available_cores())


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """A context in which a GPU does not round products to TF32, and each key draws by itself.

    A rule for a derivative is traced after its function's context has ended, so it needs its own.
    """
    with jax.default_matmul_precision("highest"), keys_alone(True):
        yield


def loops_are_fused() -> bool:
    """Whether XLA compiles a whole loop on a CPU as one kernel, as it does by default from 0.12."""
    return jax.__version_info__ >= (0, 12) or _LOOP_OPTION in os.environ.get("XLA_FLAGS", "")


def available_memory() -> int:
    """The bytes that the default device has in all, or that a pool of such devices has."""
    if default_platform() == "cpu":
        return _memories.get() * host_memory()
    statistics = jax.local_devices(backend=default_platform())[0].memory_stats() or {}
    return _memories.get() * statistics.get("bytes_limit", _ASSUMED_BYTES)


def pooled_memory(memories: int) -> contextlib.AbstractContextManager[None]:
    """A context for sizing what will be spread over that many."""
    return set_within(_memories, memories)


@contextlib.contextmanager
def set_within(variable: contextvars.ContextVar[T], value: T) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def default_platform() -> str:
    """The kind of device that computations go to."""
    check_not_forked()
    device = config.jax_default_device
    return getattr(device, "platform", device) or jax.default_backend()


def default_device() -> Any:
    """The device that computations go to."""
    device = config.jax_default_device
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


def _with_loop_option(flags: str) -> str:
    # XLA_FLAGS may also be the name of a file of flags, which is the user's to write.
    if _LOOP_OPTION in flags or (flags.strip() and not flags.lstrip().startswith("-")):
        return flags
    option = f"{_LOOP_OPTION}={_LOOP_BYTES}"
    if _EXTRA_OPTIONS not in flags:
        return f"{flags} {_EXTRA_OPTIONS}{option}".strip()
    # A second occurrence of the flag would replace the user's, so join the one that is there.
    return re.sub(f"({_EXTRA_OPTIONS}['\"]?)", rf"\g<1>{option},", flags)
