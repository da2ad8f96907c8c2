"""Reading all of JAX's settings at once, whichever ones this version has."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
from jax._src import config as private

from cocojax.jax_internals.checks import require

# `jax.config` gains its attributes at run time, so a type checker does not know them.
config: Any = jax.config


def trace_settings() -> Hashable:
    """The values of every setting that can change a trace: those on which `jax.jit` keys."""
    _check_trace_context()
    return private.trace_context()


def thread_settings() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """A context that gives another thread the values that JAX's settings have in this one."""
    settings = {name: x for name, x in config._value_holders.items() if callable(x)}
    require("jax_enable_x64" in settings, "lists its settings")
    values = [(setting, setting.value) for setting in settings.values()]

    @contextlib.contextmanager
    def same() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for setting, value in values:
                if setting.value != value:
                    stack.enter_context(setting(value))
            yield

    return same


@functools.cache
def _check_trace_context() -> None:
    before = private.trace_context()
    with jax.threefry_partitionable(not config.jax_threefry_partitionable):
        require(private.trace_context() != before, "reports the settings of a trace")
