"""Defining a primitive of our own, and what its rules need from JAX's interpreters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jax.extend.core import primitives
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jax.interpreters.ad import Zero, is_undefined_primal, zeros_like_aval
from jax.interpreters.batching import bdim_at_front

from cocojax.jax_internals.core import JaxprEqn, Primitive

__all__ = [
    "Zero",
    "bdim_at_front",
    "define_rules",
    "is_for_one_device",
    "is_undefined_primal",
    "jvp_with_zeros",
    "lowering_of",
    "new_primitive",
    "public_primitives",
    "zeros_like_aval",
]

Rule = Callable[..., Any]
# From the results that are used and the equation, to the operands that are used and a new equation.
DeadCodeRule = Callable[[Sequence[bool], JaxprEqn], tuple[list[bool], JaxprEqn | None]]


def new_primitive(
    name: str,
    impl: Rule,
    abstract_eval: Rule,
    lowering: Rule | None = None,
    effects: Callable[..., Any] | None = None,
) -> Primitive:
    """A primitive that returns a list of arrays.

    Args:
        name: Its name in a jaxpr.
        impl: Computes it on concrete arrays.
        abstract_eval: The types of its results.
        lowering: Its lowering rule; by default `impl` is traced and lowered.
        effects: From its parameters to its side effects, if it can have any.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(impl)
    if effects is None:
        primitive.def_abstract_eval(abstract_eval)
    else:
        primitive.def_effectful_abstract_eval(
            lambda *avals, **params: (abstract_eval(*avals, **params), effects(**params))
        )
    mlir.register_lowering(primitive, lowering or lowering_of(impl))
    return primitive


def define_rules(
    primitive: Primitive,
    *,
    batching_rule: Rule | None = None,
    jvp: Rule | None = None,
    transpose: Rule | None = None,
    dead_code: DeadCodeRule | None = None,
    lowerings: Mapping[str, Rule] | None = None,
) -> None:
    """Give one of our primitives its rules for transformations, and lowerings by platform."""
    if batching_rule:
        batching.primitive_batchers[primitive] = batching_rule
    if jvp:
        ad.primitive_jvps[primitive] = jvp
    if transpose:
        ad.primitive_transposes[primitive] = transpose
    if dead_code:  # The equation is the last argument in all supported versions of jax.
        pe.dce_rules[primitive] = lambda used, *others: dead_code(used, others[-1])
    for platform, lowering in (lowerings or {}).items():
        mlir.register_lowering(primitive, lowering, platform=platform)


def lowering_of(function: Rule) -> Rule:
    """The lowering rule that traces `function`, which returns a list of arrays."""
    return mlir.lower_fun(function)


def is_for_one_device(context: Any) -> bool:
    """Whether a lowering is for this process, and XLA will not partition it among devices."""
    module = context.module_context
    is_partitioned = getattr(module.axis_context, "num_devices", 1) > 1
    return not (is_partitioned or module.lowering_parameters.for_export)


def jvp_with_zeros(
    function: Rule, operands: Sequence[jax.Array], tangents: Sequence[Any]
) -> tuple[list[jax.Array], list[Any]]:
    """Like `jax.jvp`, but a tangent may be a symbolic `Zero`, in the input and in the output."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*operands).eqns
    return ad.primitive_jvps[call.primitive](operands, tangents, **call.params)


def public_primitives() -> dict[str, Primitive]:
    """The primitives that JAX exports, by the names of their variables, such as "add_p"."""
    modules = primitives, jax.lax, jax.lax.linalg
    return {name: p for module in modules for name, p in vars(module).items() if name[-2:] == "_p"}
