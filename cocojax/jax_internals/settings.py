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
    _check_settings()
    return private.trace_context()


def settings_of(equation: JaxprEqn) -> contextlib.AbstractContextManager[None]:
    """A context with the settings that the equation was traced under.

    One of them is `jax_threefry_partitionable`, which decides the numbers that a key gives.
    """
    _check_settings()
    return equation.ctx.manager


def own_settings() -> Callable[[JaxprEqn], str]:
    """A function that gives an equation's settings if they are not the current ones, else ""."""
    current = _current_context(trace_settings())
    text_of = functools.cache(lambda context: "" if repr(context) == current else repr(context))
    return lambda equation: text_of(equation.ctx)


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


@functools.lru_cache(maxsize=64)
def _current_context(settings: Hashable) -> str:
    """The context that a new equation would get. `settings` is only the cache's key."""
    return repr(_new_equation().ctx)


def _new_equation() -> JaxprEqn:
    return jax.make_jaxpr(lambda x: jax.lax.neg(x))(0).eqns[0]


@functools.cache
def _check_settings() -> None:
    """A changed setting must show in the key and in a new equation, which must restore it."""
    key, usual = private.trace_context(), _new_equation()
    changed = not config.jax_threefry_partitionable
    with jax.threefry_partitionable(changed):
        other_key, other = private.trace_context(), _new_equation()
    with other.ctx.manager:
        is_restored = config.jax_threefry_partitionable == changed
    shows = key != other_key and repr(usual.ctx) != repr(other.ctx)
    require(shows and is_restored, "records the settings of a trace")
