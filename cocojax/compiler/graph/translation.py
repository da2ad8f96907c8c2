"""Translates a jaxpr to the graph, by applying each primitive's rule."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.nodes import Region
from cocojax.compiler.graph.rules import (
    arithmetic,
    associative,
    control,
    indexing,
    linear_algebra,
    random_numbers,
    reductions,
    shapes,
    sorting,
)
from cocojax.compiler.graph.rules.random_numbers import Key, Operand
from cocojax.compiler.graph.views import View, apply, behind_barrier, constant, iota
from cocojax.identity.structure import is_key
from cocojax.jax_internals.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Tracer, Var
from cocojax.jax_internals.definitions import definition_of
from cocojax.jax_internals.jaxprs import CALLS, body_of, consts_of, source_function, source_line
from cocojax.jax_internals.settings import settings_of
from cocojax.numerics.fast_math import is_exp2_negative
from cocojax.numerics.widening import IN_FLOAT64, run_widened

RULES = arithmetic.RULES | shapes.RULES | reductions.RULES | indexing.RULES
# These rules also take `Scope._expand`, so they can be written in JAX.
_EXPANDING = random_numbers.RULES | associative.RULES | sorting.RULES | linear_algebra.RULES
# These primitives matter only to derivatives, or to XLA's use of memory.
_IDENTITIES = ("stop_gradient", "copy", "copy_p", "name", "random_clone", "stage")
# A kernel runs on one device, so these primitives and parameters of sharding change nothing.
_SHARDING_PRIMITIVES = ("reshard", "sharding_constraint", "pvary", "device_put")
_SHARDING_PARAMS = ("sharding", "out_sharding")
_DTYPES = {"bool", "float32", "float64"}
_DTYPES |= {f"{name}{bits}" for name in ("int", "uint") for bits in (8, 16, 32, 64)}


class _Located(Declined):
    """A `Declined` whose message names the primitive and the source line that used it."""

    def __init__(self, operation: str, line: str) -> None:
        super().__init__(f"{operation}, at {line}" if line else operation)
        self.operation = operation


@dataclasses.dataclass(frozen=True)
class Scope:
    """The region into which a jaxpr is translated.

    Attributes:
        active: In a loop or a branch that only some runs take, the mask of those runs.
    """

    region: Region
    active: View | None = None

    def call(self, closed: ClosedJaxpr | Jaxpr, inputs: Sequence[Operand]) -> list[Operand]:
        """Translate a jaxpr, and return its outputs. Raises `Declined` if it is unsupported."""
        jaxpr = body_of(closed)
        consts = map(self._constant, consts_of(closed), jaxpr.constvars)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *inputs], strict=True))

        def read(atoms: Sequence[Var | Literal]) -> list[Operand]:
            return [self._constant(a.val, a) if isinstance(a, Literal) else known[a] for a in atoms]

        for equation in jaxpr.eqns:
            try:
                with settings_of(equation):
                    results = self._checked(equation, read(equation.invars))
            except Declined as error:
                raise _located(error, equation) from None
            known.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def within(self, region: Region, active: View | None = None) -> "Scope":
        return Scope(region, self.active if active is None else active)

    def _checked(self, equation: JaxprEqn, operands: list[Operand]) -> list[Operand]:
        """Translate an equation, and decline it unless the results have its output avals."""
        avals: list[Any] = [variable.aval for variable in equation.outvars]
        for aval in avals:
            check_type(aval)
        if equation.effects:
            raise Declined("with a side effect")
        found = self._results(equation, operands)
        results = found if isinstance(found, list) else [found]
        for result, aval in zip(results, avals, strict=True):
            view = result.first if isinstance(result, Key) else result
            if view.shape != aval.shape or (view is result and view.dtype != aval.dtype):
                raise Declined(f"with a result of {aval}")
        return results

    def _results(self, equation: JaxprEqn, operands: list[Operand]) -> Any:
        name, params = equation.primitive.name, equation.params
        if (
            name == "custom_jvp_call"
            and self.region.on_gpu
            and is_exp2_negative(params[CALLS[name]])
        ):
            return [apply("exp2_approximate", -x) for x in operands if isinstance(x, View)]
        if name in CALLS:
            return self.call(params[CALLS[name]], operands)
        if name in _IDENTITIES + _SHARDING_PRIMITIVES:
            return operands
        if name == "optimization_barrier":
            return _with_params(_optimization_barrier, params)(*operands)
        if name == "call_hi_primitive":  # Defined by other primitives.
            return self._expand(functools.partial(equation.primitive.to_lojax, **params), *operands)
        if name == IN_FLOAT64:
            with jax.enable_x64(True):
                return self._expand(functools.partial(run_widened, **params), *operands)
        if name == "iota":
            return _with_params(_iota, params)(self.region.root)
        if name in ("empty", "empty2"):
            return self._expand(lambda: jax.numpy.zeros(params.get("shape", ()), params["dtype"]))
        if name == "platform_index":
            return constant(self.region.root, self._on_platform(params["platforms"]), np.int32)
        if name == "cond" and (platforms := params.get("branches_platforms")):
            return self.call(params["branches"][self._on_platform(platforms)], operands[1:])
        if name in control.RULES:
            return _with_params(control.RULES[name], params)(self, *operands)
        if name in _EXPANDING:
            if name not in random_numbers.RULES and any(isinstance(x, Key) for x in operands):
                raise Declined("on keys")
            return _with_params(_EXPANDING[name], params)(self._expand, *operands)
        if name not in RULES:
            if (definition := definition_of(equation.primitive)) is None:
                raise Declined("")
            return self._expand(functools.partial(definition, **params), *operands)
        rule = _with_params(RULES[name], params)
        if not any(isinstance(each, Key) for each in operands):
            return rule(*operands)
        if name in arithmetic.RULES.keys() - {"select_n"} or params.get("fill_value") is not None:
            raise Declined("on keys")
        words = (rule(*(x[i] if isinstance(x, Key) else x for x in operands)) for i in range(2))
        return jax.tree.map(Key, *words)

    def _expand(self, function: Callable[..., Any], *operands: Operand) -> list[Any]:
        """Trace a JAX function at the operands' shapes and dtypes, and translate its jaxpr."""
        avals = [
            jax.ShapeDtypeStruct(x.shape, x.dtype)
            if isinstance(x, View)
            else jax.ShapeDtypeStruct(x.first.shape, jax.random.key_dtype("threefry2x32"))
            for x in operands
        ]
        jaxpr = jax.make_jaxpr(function)(*avals)
        if [aval.dtype for aval in jaxpr.in_avals] != [aval.dtype for aval in avals]:
            raise Declined("on 64-bit numbers while those are off")
        try:
            return self.call(jaxpr, operands)
        except _Located as error:  # The user's line is that of the operation being expanded.
            raise Declined(f"with {error.operation}") from None

    def _on_platform(self, platforms: Sequence[Sequence[str] | None]) -> int:
        """Which branch of a `lax.platform_dependent` the target takes. None is the default."""
        own = "cuda" if self.region.on_gpu else "cpu"
        for index, names in enumerate(platforms):
            if names is None or own in names:
                return index
        raise Declined(f"with no branch for {own}")

    def _constant(self, value: Any, atom: Any) -> Operand:
        check_type(atom.aval)
        if isinstance(value, Tracer):
            raise Declined("on a traced value that a jitted function closes over")
        if not is_key(value):
            return constant(self.region.root, value, atom.aval.dtype)
        with jax.ensure_compile_time_eval():
            return Key.of(constant(self.region.root, jax.random.key_data(value), np.uint32))


def _optimization_barrier(*operands: Operand) -> list[Operand]:
    return jax.tree.map(behind_barrier, list(operands))


def _iota(root: Region, *, dtype: np.dtype, shape: Sequence[int], dimension: int) -> View:
    return iota(root, shape, dimension).astype(dtype)


@functools.lru_cache(maxsize=1024)
def check_type(aval: Any) -> None:
    """Decline an aval unless the compiler knows its dtype and its shape is static."""
    dtype = getattr(aval, "dtype", aval)
    # A key's dtype is compared by its generator, since another could have the same name.
    if str(dtype) not in _DTYPES and dtype != jax.random.key_dtype("threefry2x32"):
        raise Declined(f"on {dtype}")
    if not all(isinstance(length, int) for length in aval.shape):
        raise Declined("on a shape that is not known")


def _with_params(rule: Callable[..., Any], params: dict[str, Any]) -> Callable[..., Any]:
    """Bind a primitive's parameters to its rule, and decline any that the rule does not list."""
    given = {k: v for k, v in params.items() if v is not None and k not in _SHARDING_PARAMS}
    if isinstance(given.get("accuracy"), lax.AccuracyMode):  # Each function has only its best.
        del given["accuracy"]
    if unknown := given.keys() - _parameters(rule):
        raise Declined(f"with {', '.join(sorted(unknown))}")
    return functools.partial(rule, **given)


@functools.cache
def _parameters(rule: Callable[..., object]) -> set[str]:
    known = inspect.signature(rule).parameters.values()
    return {each.name for each in known if each.kind is each.KEYWORD_ONLY}


def _located(error: Declined, equation: JaxprEqn) -> Declined:
    """The error, with the equation's primitive and source line added if it has none yet."""
    line = source_line(equation)
    if not isinstance(error, _Located):
        return _Located(f"the operation {equation.primitive.name} {error}".strip(), line)
    # JAX caches the traces of its own functions, with their first caller's line. Use this caller's.
    called = equation.params.get("jaxpr") if equation.primitive.name == "jit" else None
    origin = called and source_function(called)[1]
    return _Located(error.operation, line) if origin and jax.__path__[0] in origin else error
