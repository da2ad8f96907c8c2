"""Spreading one run's values over several devices."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cocojax.protocols.capabilities import Split
from cocojax.runtime.configuration import default_platform


def spread(split: Split, values: jax.Array) -> jax.Array:
    """`values`, shared out along their first axis. The device count need not divide its length."""
    if len(devices := _devices(split)) < 2:
        return values
    sharding = NamedSharding(Mesh(np.array(devices), ("points",)), PartitionSpec("points"))
    return jax.jit(jax.lax.with_sharding_constraint, static_argnums=1)(values, sharding)


def memories(split: Split) -> int:
    """How many separate memories hold the run. All the CPU devices of a host share one."""
    return len({d.process_index if d.platform == "cpu" else d for d in _devices(split)}) or 1


def _devices(split: Split) -> Sequence[Any]:
    return jax.local_devices(backend=default_platform()) if split is True else split or ()
