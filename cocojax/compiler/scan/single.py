"""One call of a function as one kernel, which XLA computes if the compiler declines it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from cocojax.compiler.eigenvector_signs import depends_on_signs
from cocojax.compiler.scan.step import Step, Target
from cocojax.compiler.scan.tangents import fused_scan
from cocojax.compiler.scan.tracing import Traced
from cocojax.core.pytree import PyTree, T
from cocojax.jax_internals.jaxprs import equations


def in_one_kernel(
    function: Callable[[Any], T],
    argument: PyTree,
    target: Target,
    largest: tuple[int, ...] | None = None,
) -> T:
    """`function(argument)`, as a fused scan of length 1.

    `largest` is as in `Step`. By default it is that of the fused scans inside the function.
    """
    traced = Traced.of(lambda given, *_: ((), function(given)), argument, (), np.zeros(1, bool))
    if depends_on_signs(traced.step.jaxpr):
        return function(argument)
    if largest is None:
        inner = (each.params.get("step") for each in equations(traced.step.jaxpr))
        largest = max((step.largest for step in inner if isinstance(step, Step)), key=math.prod)
    traced = traced._replace(step=traced.step._replace(largest=largest, is_optional=True))
    return jax.tree.map(lambda rows: rows[0], fused_scan(traced, target)[1])
