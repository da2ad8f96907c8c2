"""`jax.jit` for the library's own programs, with a bound on how many a process keeps.

A compiled program holds several megabytes and dozens of memory maps, and Linux allows a process
65,530 maps. JAX's own bound is thousands of programs for each function.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax

from cocojax.jax_internals.factorisations import call_with_small_batches

MOST_PROGRAMS = 256

_jitted: weakref.WeakSet[Any] = weakref.WeakSet()
_programs = 0


def bounded_jit(function: Callable[..., Any], is_compiled: bool = True, **options: Any) -> Any:
    """`jax.jit(function, **options)`, whose cache `forget_programs` clears.

    Args:
        function: It may call a user's code, if its static arguments identify that code.
        is_compiled: False if it is only traced, or inlined. Then it does not count as a program.
        **options: For `jax.jit`.
    """

    @functools.wraps(function)
    def program(*arguments: Any, **keywords: Any) -> Any:
        global _programs
        _programs += 1  # This runs only when JAX traces.
        return call_with_small_batches(functools.partial(function, *arguments, **keywords))

    jitted = jax.jit(program if is_compiled else function, **options)
    _jitted.add(jitted)
    return jitted


def forget_programs() -> None:
    """Drop the library's traces and compiled programs. A user's own are left alone."""
    global _programs
    _programs = 0
    for jitted in list(_jitted):
        jitted.clear_cache()


def forget_programs_if_many() -> None:
    if _programs > MOST_PROGRAMS:
        forget_programs()
