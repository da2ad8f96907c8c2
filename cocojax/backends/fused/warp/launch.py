"""Handing a kernel to Warp, which compiles it and launches it from JAX. Only this imports Warp.

What it relies on, from Warp's source:

- `jax_kernel` launches on the stream and the device that XLA gives it, and allocates nothing.
- It lets XLA capture the launch in a CUDA graph. A module cannot be loaded during a capture, so it
  is loaded when the program is traced.
- Without `fast_math`, division and square roots are correctly rounded, and denormals are kept.
- Without `fuse_fp`, a product is fused into a sum only where the graph says so.
"""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import warp as wp

# One warp to a block, so that a few thousand runs still reach every multiprocessor.
BLOCK_THREADS = 32

Words: Any = wp.array[wp.uint32]


def obstacle(device: Any) -> str | None:
    """Why Warp cannot use that device of JAX's, if it cannot."""
    with _quietly():
        wp.init()
    if device.platform == "cpu" or device.local_hardware_id < wp.get_cuda_device_count():
        return None
    return (
        "Warp does not see this GPU. It needs a driver for CUDA "
        f"{wp.get_cuda_toolkit_version()[0]}: update the driver, or install NVIDIA's build of Warp "
        "for the CUDA that you have"
    )


@functools.cache
def kernel_of(text: str) -> Any:
    """Each has a module of its own, which Warp keeps on disk under a digest of the text."""

    @wp.func_native(text)
    def play(given: Words, found: Words, scratch: Words, slot: int) -> None: ...

    @wp.kernel(
        module="unique",
        module_options={"fast_math": False, "fuse_fp": False},
        enable_backward=False,
    )
    def rounds(given: Words, found: Words, scratch: Words) -> None:
        play(given, found, scratch, wp.tid())

    return rounds


def launched(text: str, given: jax.Array, threads: int, found: int, scratch: int) -> jax.Array:
    """The words that the kernel finds. The last two give the sizes of its arrays."""
    modes = wp.JaxModulePreloadMode
    has_several = jax.default_backend() != "cpu" and jax.local_device_count() > 1
    with _quietly():
        call = wp.jax_kernel(
            kernel_of(text),
            num_outputs=2,
            launch_dims=threads,
            output_dims={"found": max(found, 1), "scratch": max(scratch, 1)},
            module_preload_mode=modes.ALL_DEVICES if has_several else modes.CURRENT_DEVICE,
            block_dim=BLOCK_THREADS,
        )
        return call(given)[0]


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Warp would print a line for each module that it loads."""
    level, wp.config.log_level = wp.config.log_level, max(wp.config.log_level, wp.LOG_WARNING)
    try:
        yield
    finally:
        wp.config.log_level = level
