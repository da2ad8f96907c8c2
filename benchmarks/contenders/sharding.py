"""Plain JAX's inputs, on one device or shared out among a device for each core."""

from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cocojax.core.machine import available_cores


def use_all_cores() -> None:
    """As many as a power of two allows, so that they divide the workloads."""
    jax.config.update("jax_num_cpu_devices", min(2 ** (available_cores().bit_length() - 1), 64))


def shared_out(arrays: Any) -> Any:
    """Along their first axis, unless one device has been chosen."""
    if jax.device_count() == 1 or jax.config.jax_default_device:
        return jax.device_put(arrays)
    return jax.device_put(arrays, NamedSharding(Mesh(jax.devices(), "x"), PartitionSpec("x")))
