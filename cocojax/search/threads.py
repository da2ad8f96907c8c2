"""Sharing a search's restarts among the cores. One program would play them all on one."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from cocojax.core.machine import available_cores
from cocojax.core.pytree import PyTree, T
from cocojax.jax_internals.settings import thread_settings
from cocojax.runtime.configuration import default_platform

# Fewer restarts would leave a vector's lanes empty.
_LEAST_GROUP = 8

# From arrays that have a row for each restart, and arguments that all share, to such arrays.
Program = Callable[..., Any]


def group_size(restarts: int) -> int:
    """How many restarts one core takes. It divides their number."""
    most = min(available_cores(), restarts // _LEAST_GROUP) if default_platform() == "cpu" else 1
    return restarts // max(n for n in range(1, max(most, 1) + 1) if restarts % n == 0)


def in_groups(states: T, size: int) -> list[T]:
    starts = range(0, len(jax.tree.leaves(states)[0]), size)
    return [jax.tree.map(lambda rows, i=i: rows[i : i + size], states) for i in starts]


@contextlib.contextmanager
def on_all_cores(program: Program, size: int) -> Iterator[Program]:
    """The program of one group as a program of all the restarts."""
    callers_settings, has_compiled = thread_settings(), False

    def for_all(states: PyTree, *shared: PyTree) -> PyTree:
        def for_group(group: PyTree) -> PyTree:
            with callers_settings():
                return jax.device_get(program(group, *shared))

        nonlocal has_compiled
        if len(jax.tree.leaves(states)[0]) == size:
            return program(states, *shared)
        groups = in_groups(jax.device_get(states), size)
        found = list((pool.map if has_compiled else map)(for_group, groups))
        has_compiled = True
        return jax.tree.map(lambda *parts: np.concatenate(parts), *found)

    with ThreadPoolExecutor(available_cores()) as pool:
        yield for_all
