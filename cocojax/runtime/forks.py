"""Refusing to compute in a process that was forked after JAX had started.

A fork copies none of JAX's threads, so work that is handed to them would wait for ever.
"""

import contextlib
import os

import psutil

from cocojax.jax_internals.runtime import before_each_compilation, jax_has_started

_had_started = _is_stranded = False


def check_not_forked() -> None:
    if _is_stranded:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start "
            'workers with spawn, as in multiprocessing.get_context("spawn").Pool(). A sweep '
            "needs no workers: it uses all the cores."
        )


def _before_fork() -> None:
    global _had_started
    _had_started = jax_has_started()


def _in_child(had_started: bool) -> None:
    global _is_stranded
    if had_started and not _is_stranded:
        _is_stranded = True
        # Even a key or an adversary may need a small program, before any call that could check.
        before_each_compilation(check_not_forked)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=lambda: _in_child(_had_started))
    # The fork may have come before this import. Then JAX has started, and yet has no threads.
    with contextlib.suppress(psutil.Error, OSError):
        _in_child(psutil.Process().num_threads() == 1 and jax_has_started())
