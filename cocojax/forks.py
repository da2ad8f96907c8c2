"""Refusing to compute in a process that was forked after JAX had started.

A fork copies none of JAX's threads, so work that is handed to them would wait for ever.
"""

import contextlib
import os

import jax
import psutil

_had_started = _is_stranded = False


def check_not_forked() -> None:
    if _is_stranded:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            'workers with spawn, as in multiprocessing.get_context("spawn").Pool(). A sweep '
            "needs no workers: it uses all the cores."
        )


def jax_has_started() -> bool:
    """JAX has no public query for this, but it refuses a new device count once it has started."""
    count = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined, unused-ignore]
    try:
        jax.config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _before_fork() -> None:
    global _had_started
    _had_started = _is_stranded or jax_has_started()


def _in_child() -> None:
    global _is_stranded
    _is_stranded = _had_started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
    # The fork may have come before this import. Then JAX has started, and yet has no threads.
    with contextlib.suppress(psutil.Error, OSError):
        _is_stranded = psutil.Process().num_threads() == 1 and jax_has_started()
