"""Saying so, once, if the machine has an NVIDIA GPU that JAX cannot use."""

import contextlib
import functools
import os
import subprocess
import warnings

import jax

from cocojax.core.errors import RunWarning
from cocojax.jax_internals.settings import config

_PATIENCE_SECONDS = 5


def warn_of_unseen_gpu() -> None:
    """Not if the user has chosen a device or a platform, or has hidden the GPUs."""
    is_chosen = (
        config.jax_default_device or config.jax_platforms or config.read("jax_platform_name")
    )
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    if not (is_chosen or is_hidden) and jax.default_backend() == "cpu":
        _look_once()


@functools.cache
def _look_once() -> None:
    listed = ""
    with contextlib.suppress(OSError, subprocess.SubprocessError):  # It comes with the driver.
        found = subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=_PATIENCE_SECONDS)
        listed = found.stdout.decode(errors="replace")
    if listed.startswith("GPU "):
        name = listed.partition(": ")[2].splitlines()[0].partition(" (")[0]
        warnings.warn(
            f"This machine has a GPU ({name}) that JAX cannot see, so cocojax plays on the CPU. "
            "Install cocojax with the extra [cuda], as in pip install '.[cuda]', which brings the "
            "CUDA plugin that matches jax. Then restart Python. To stay on the CPU without this "
            "warning, set JAX_PLATFORMS=cpu.",
            RunWarning,
            stacklevel=4,
        )
