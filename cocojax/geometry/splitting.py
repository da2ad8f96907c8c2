"""Spreading the values on a cover over several devices."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cocojax.configuration import default_platform
from cocojax.errors import InputError

Split = bool | tuple[Any, ...]


def checked_split(split: Any) -> Split:
    if isinstance(split, bool):
        return split
    if isinstance(split, Sequence) and split and all(isinstance(d, jax.Device) for d in split):
        return tuple(split)
    raise InputError(f"split must be True, False or a list of JAX devices, but is {split!r}.")


def spread(values: jax.Array, split: Split) -> jax.Array:
    """`values`, shared out along their first axis. The devices need not divide it."""
    if len(devices := _devices(split)) < 2:
        return values
    sharding = NamedSharding(Mesh(np.array(devices), ("points",)), PartitionSpec("points"))
    return jax.jit(jax.lax.with_sharding_constraint, static_argnums=1)(values, sharding)


def shares(split: Split) -> int:
    """How many separate memories hold the cover. A host's CPU devices have one between them."""
    return len({d.process_index if d.platform == "cpu" else d for d in _devices(split)}) or 1


def _devices(split: Split) -> Sequence[Any]:
    return jax.local_devices(backend=default_platform()) if split is True else split or ()
