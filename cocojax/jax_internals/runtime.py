"""JAX's runtime: its start, its cache on disk, and jobs over several hosts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from cocojax.jax_internals.settings import config

__all__ = [
    "before_each_compilation",
    "broadcast_from_first_host",
    "chosen_platform",
    "cluster_detectors",
    "jax_has_started",
    "reset_cache",
    "start_with_collectives_on",
]

# The first step of a compilation that waits for other threads.
_LOWERING = "/jax/core/compile/jaxpr_to_mlir_module_duration"


def jax_has_started() -> bool:
    """JAX has no public query for this, but it refuses a new device count once it has started."""
    count = config.jax_num_cpu_devices
    try:
        config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        return True
    config.update("jax_num_cpu_devices", count)
    return False


def chosen_platform() -> str:
    """The platform of the default device. Asking may start JAX."""
    device = config.jax_default_device
    return getattr(device, "platform", device) or jax.default_backend()


def before_each_compilation(callback: Callable[[], None]) -> None:
    def listen(event: str, value: float, **details: object) -> None:
        if event == _LOWERING:
            callback()

    jax.monitoring.register_scalar_listener(listen)


def cluster_detectors() -> tuple[Any, Any]:
    """JAX's readers of the variables that Open MPI and Slurm set."""
    from jax._src.clusters import OmpiCluster, SlurmCluster

    return OmpiCluster, SlurmCluster


def start_with_collectives_on(address: str) -> None:
    """Start JAX, with the CPU's collectives listening on that address.

    By default they listen wherever the host's name resolves, and JAX has no option to change that.
    """
    from jaxlib import _jax

    make = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(make, hostname=address)
    try:
        jax.devices()
    finally:
        _jax.make_gloo_tcp_collectives = make


def broadcast_from_first_host(array: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return multihost_utils.broadcast_one_to_all(array)
