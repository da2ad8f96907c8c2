"""The settings that JAX records in each equation of a jaxpr, and restores to lower it."""

import contextlib
import functools

import jax

from cocojax.jax_internals.checks import require
from cocojax.jax_internals.core import JaxprEqn
from cocojax.jax_internals.jaxprs import body_of
from cocojax.jax_internals.settings import config


def settings_of(equation: JaxprEqn) -> contextlib.AbstractContextManager[None]:
    """A context with the settings that the equation was traced under.

    One of them is `jax_threefry_partitionable`, which decides the numbers that a key gives.
    """
    _check_settings_are_restored()
    return equation.ctx.manager


@functools.cache
def _check_settings_are_restored() -> None:
    other = not config.jax_threefry_partitionable
    with jax.threefry_partitionable(other):
        jaxpr = jax.make_jaxpr(lambda x: jax.lax.neg(x))(1.0)
    with body_of(jaxpr).eqns[0].ctx.manager:
        require(config.jax_threefry_partitionable == other, "records an equation's settings")
