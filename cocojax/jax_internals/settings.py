"""Reading all of JAX's settings at once, whichever ones this version has."""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
from jax._src import config as private

from cocojax.jax_internals.checks import require
from cocojax.jax_internals.core import JaxprEqn

# `jax.config` gains its attributes at run time, so a type checker does not know them.
config: Any = jax.config


def trace_settings() -> Hashable:
    """The values of every setting that can change a trace: those on which `jax.jit` keys."""
    _check_trace_context()
    return private.trace_context()


def own_settings(equation: JaxprEqn) -> str:
    """An equation's settings, if they are not the current ones: the traced code changed them."""
    text = _printed(equation.ctx)
    return "" if text == _current_context(trace_settings()) else text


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


_printed = functools.lru_cache(maxsize=64)(repr)


@functools.lru_cache(maxsize=64)
def _current_context(settings: Hashable) -> str:
    """The context that a new equation would get. `settings` is only the cache's key."""
    return repr(jax.make_jaxpr(lambda x: jax.lax.neg(x))(0).eqns[0].ctx)


@functools.cache
def _check_trace_context() -> None:
    def reported() -> tuple[Hashable, str]:
        return private.trace_context(), _current_context.__wrapped__(None)

    key, context = reported()
    with jax.threefry_partitionable(not config.jax_threefry_partitionable):
        other_key, other_context = reported()
    require(key != other_key and context != other_context, "records the settings of a trace")
