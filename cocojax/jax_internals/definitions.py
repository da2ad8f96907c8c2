"""The JAX functions that define some primitives in terms of simpler ones."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
from jax._src.interpreters import mlir

from cocojax.jax_internals.core import Primitive

# These lower `sinpi`, `exp2m1` and the like. They call their first argument on float32 or float64.
_WIDENING = ("_trig_unary_lowering", "_trig_binary_lowering", "_exp_log_unary_lowering")


@functools.cache
def definition_of(primitive: Primitive) -> Callable[..., Any] | None:
    """The function of its operands and parameters that JAX lowers it to on a CPU, if it has one."""
    entry = mlir._platform_specific_lowerings["cpu"].get(primitive) or mlir._lowerings.get(
        primitive
    )
    rule = getattr(entry, "rule", None)
    if isinstance(rule, functools.partial) and getattr(rule.func, "__name__", "") in _WIDENING:
        return rule.args[0]
    if getattr(rule, "__code__", None) is not mlir.lower_fun(print).__code__:
        return None
    return inspect.getclosurevars(rule).nonlocals.get("fun")  # type: ignore[arg-type]


def sampler(*names: str) -> Callable[..., Any] | None:
    """The private function of `jax.random` that has the first of these names, if any has."""
    module = inspect.getmodule(jax.random.gamma)
    return next((getattr(module, name) for name in names if hasattr(module, name)), None)
