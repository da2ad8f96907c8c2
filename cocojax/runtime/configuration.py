"""Process-wide settings, and the default device. None changes unless `configure` is called."""

import contextlib
import contextvars
import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from cocojax.core.machine import available_cores, host_memory
from cocojax.core.pytree import T
from cocojax.jax_internals.runtime import chosen_platform, jax_has_started
from cocojax.jax_internals.settings import config
from cocojax.runtime.disk_cache import use_cache
from cocojax.runtime.forks import check_not_forked

_ASSUMED_BYTES = 8 * 2**30
# From this many values, XLA hands a floating reduction on a CPU to a vectorised library.
LIBRARY_REDUCTION = 4096

_memories = contextvars.ContextVar("memories", default=1)


def configure(*, cache: bool | str | os.PathLike[str] | None = None) -> None:
    """Make each core a JAX device, and optionally keep compiled programs on disk.

    Call it before JAX's first computation: too late a call only warns. A device count that is
    already set is kept. The devices serve a split cover or your own `shard_map`.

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
    is_forced = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if config.jax_num_cpu_devices > 0 or is_forced:
        return
    if jax_has_started():
        warnings.warn(
            "cocojax.configure() came after JAX started, and cannot make each core a device. "
            "Results are the same. Call it before the first use of JAX.",
            RuntimeWarning,
            stacklevel=2,
        )
    else:
        config.update("jax_num_cpu_devices", available_cores())


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """A context in which a GPU does not round products to TF32.

    A rule for a derivative is traced after its function's context has ended, so it needs its own.
    """
    with jax.default_matmul_precision("highest"):
        yield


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
    return chosen_platform()


def default_device() -> Any:
    """The device that computations go to."""
    device = config.jax_default_device
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
