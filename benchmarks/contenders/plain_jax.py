"""Plain JAX on any workload."""

from collections.abc import Callable
from typing import Any

import jax

from benchmarks.contenders import (
    plain_jax_cover,
    plain_jax_experts,
    plain_jax_gradient,
    plain_jax_smooth,
)
from benchmarks.workloads import Scores, Workload

KINDS = {
    "gradient": plain_jax_gradient,
    "experts": plain_jax_experts,
    "cover": plain_jax_cover,
    "smooth": plain_jax_smooth,
}


def program(workload: Workload) -> tuple[Any, ...]:
    """A jitted function, and then its arguments."""
    return KINDS[workload.kind].program(workload)


def prepare(workload: Workload) -> Callable[[], Scores]:
    jitted, *inputs = program(workload)
    return lambda: Scores(*jax.device_get(jitted(*inputs))[:2])
