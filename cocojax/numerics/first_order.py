"""A derivative that has no derivative of its own, and says so only if one is used."""

from typing import NoReturn

import jax
import jax.numpy as jnp

from cocojax.core.errors import InputError
from cocojax.numerics.linear_primitive import linear_operation


def first_order_only(tangent: jax.Array, result: jax.Array) -> jax.Array:
    """`tangent` itself, for a rule that worked it out with its inputs held still.

    `result` is anything that moves with those inputs. If it does, the refusal enters the program,
    and is raised when that is compiled. By then JAX has dropped what no output needs.
    """
    return _marked(tangent, jnp.broadcast_to(jnp.sum(result), tangent.shape))


def _refuse(*_: object) -> NoReturn:
    raise InputError(
        "The solution of a convex problem, such as a proximal step or the best action in "
        "hindsight, has first derivatives only. For second ones, take differences of gradients. If "
        "your score does not depend on it, put jax.jit around the whole derivative."
    )


_refusal = linear_operation("refusal", _refuse)
_marked = linear_operation(
    "first_order", lambda tangent, _: tangent, lambda change, *_: _refusal(change)
)
