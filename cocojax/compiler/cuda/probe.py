"""Checks once, on the device itself, that kernels can be compiled and launched."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.compiler.cuda.ptx import OLDEST_CAPABILITY
from cocojax.compiler.cuda.target import OnGpu
from cocojax.compiler.cuda.teams import Gpu
from cocojax.compiler.errors import Declined
from cocojax.compiler.scan.tracing import Traced

# 2²³ entries do not fit in the threads' registers on any GPU, so the carry is updated in place.
_ENTRIES = 2**23
SMALL_ARGUMENTS = np.float32(0), np.broadcast_to(np.float32(0), _ENTRIES), np.float32([1, 2])


def working_target(device: Any) -> OnGpu:
    """The target for the local GPUs of `device`'s client. Raises `Declined` if its kernels fail."""
    devices = device.client.local_devices()
    target = OnGpu(Gpu.of(devices))
    if target.gpu.capability < OLDEST_CAPABILITY:
        raise Declined("it needs a T4 or a later GPU")
    if failure := failure_of(target, device if device in devices else devices[0]):
        raise Declined(f"XLA could not launch a small kernel of cocojax's ({failure})")
    return target


@functools.cache
def failure_of(target: OnGpu, device: Any) -> str | None:
    """The error from running a small scan with the target on the device, or None if it works."""
    with ThreadPoolExecutor(1) as pool:  # A new thread is outside any trace, mesh or setting.
        error = pool.submit(_play_a_small_scan, target, device).exception()
    if error is None:
        return None
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"


def small_scan(target: OnGpu, *arguments: jax.Array) -> list[jax.Array]:
    """A scan that exercises XLA's launch, an operand updated in place, a sum, and libdevice."""

    def step(angle: jax.Array, carry: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return carry + x, jnp.sum(carry) + jnp.cos(angle)

    traced = Traced.of(step, *arguments)
    return target.call(*traced.operands, step=traced.step, batches=())


def _play_a_small_scan(target: OnGpu, device: Any) -> None:
    play = jax.jit(functools.partial(small_scan, target))
    last, sums = play(*jax.device_put(SMALL_ARGUMENTS, device))
    if not (np.all(np.asarray(last) == 3) and np.array_equal(sums, [1, _ENTRIES + 1])):
        raise ArithmeticError("a small kernel gave wrong results")
