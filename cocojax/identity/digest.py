"""A digest of what a traced function computes: its operations, its constants and its rules."""

import dataclasses
import enum
import functools
import hashlib
import inspect
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from cocojax.identity.structure import SameObject, is_key, is_number
from cocojax.jax_internals.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Tracer, Var
from cocojax.jax_internals.jaxprs import body_of, call, consts_of

T = TypeVar("T")

_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype)
_LIBRARY_FOLDERS = tuple(
    os.path.join(folder, "")
    for folder in (*jax.__path__, os.path.dirname(os.path.dirname(__file__)))
)
# The parameters that hold a function's own rule for `jvp`, `vjp` or `vmap`, as Python code.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("bwd", "fwd_jaxpr_thunk", "out_trees"),
    "custom_vmap_call": ("rule",),
}
# A rule may call its own function, and so have a rule in turn. This reaches second derivatives.
_RULE_DEPTH = 2


class Digest:
    """It is the same in every process that has the same versions of the software.

    Attributes:
        hex: The digest itself.
        arrays: The constants that are NumPy's, and so may be changed in place, with their digests.
        objects: Keys for what has no text, such as a callback. They hold in this process alone.
        is_complete: Whether the results depend on nothing that has no text.
        has_tracers: Whether a constant is traced by an enclosing transformation.
    """

    def __init__(self, jaxpr: ClosedJaxpr, results: PyTreeDef) -> None:
        self.arrays: list[tuple[np.ndarray, str]] = []
        self.objects: list[Hashable] = []
        self.is_complete, self.has_tracers = True, False
        self._texts: dict[SameObject, str] = {}
        self._depth = 0
        self.hex = digest_of(self._of_value(jaxpr), _outline(results))
        self._texts.clear()

    def _of_jaxpr(self, closed: Jaxpr | ClosedJaxpr) -> str:
        jaxpr: Any = body_of(closed)
        names = {v: str(i) for i, v in enumerate((*jaxpr.constvars, *jaxpr.invars))}
        lines = [v.aval.str_short() for v in names]
        lines += map(self._of_constant, consts_of(closed))

        def read(atoms: Sequence[Var | Literal]) -> list[str]:
            return [
                f"{a.aval.str_short()} {self._of_constant(a.val)}"
                if isinstance(a, Literal)
                else names[a]
                for a in atoms
            ]

        for equation in jaxpr.eqns:
            lines += self._of_operation(equation), *read(equation.invars)
            names |= {v: f"{len(lines)}.{i}" for i, v in enumerate(equation.outvars)}
        return digest_of("\n".join([*lines, "return", *read(jaxpr.outvars)]))

    def _of_operation(self, equation: JaxprEqn) -> str:
        name, was_complete = equation.primitive.name, self.is_complete
        rules = _RULES.get(name, ())
        parameters = sorted(item for item in equation.params.items() if item[0] not in rules)
        text = name + "".join(f" {key}={self._of_value(value)}" for key, value in parameters)
        if not equation.outvars:  # What only prints or logs changes no result.
            self.is_complete = was_complete
        return text + (self._of_rule(equation, equation.params.get(rules[0])) if rules else "")

    def _of_rule(self, equation: JaxprEqn, rule: object) -> str:
        source = getattr(getattr(rule, "debug_info", None), "func_filename", None) or ""
        if source.startswith(_LIBRARY_FOLDERS) or self._depth == _RULE_DEPTH:
            return ""
        self._depth += 1
        try:
            return self._of_jaxpr(_under_its_rule(equation))
        except Exception:  # Then nothing is known of the rule, so it equals no other.
            return self._of_value(object())
        finally:
            self._depth -= 1

    def _of_value(self, value: Any) -> str:
        """Of one of an operation's parameters."""
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._once(value, self._of_jaxpr)
        if isinstance(value, PyTreeDef):
            return _outline(value)
        if type(value).__name__ == "PRNGImpl":
            return value.name
        if isinstance(value, tuple | list):
            return f"({', '.join(map(self._of_value, value))})"
        if isinstance(value, set | frozenset):
            return f"{{{', '.join(sorted(map(self._of_value, value)))}}}"
        if isinstance(value, np.ndarray | np.generic | jax.Array) and is_number(value):
            return self._of_constant(value)
        is_jax = type(value).__module__.partition(".")[0] in ("jax", "jaxlib")
        is_callback = callable(value) and dataclasses.is_dataclass(value)
        if is_jax and not is_callback and " at 0x" not in repr(value):
            return repr(value)
        self.objects.append(_callback_key(value))
        self.is_complete = False
        return type(value).__name__

    def _of_constant(self, value: object) -> str:
        if isinstance(value, Tracer):
            self.has_tracers = True
            return "traced"
        if not is_number(value):
            return self._of_value(value)
        if not isinstance(value, np.ndarray | jax.Array):
            return np.asarray(value).tobytes().hex()
        return self._once(value, self._of_array)

    def _of_array(self, array: np.ndarray | jax.Array) -> str:
        text = digest_of(array)
        if isinstance(array, np.ndarray):
            self.arrays.append((array, text))
        return text

    def _once(self, value: T, text_of: Callable[[T], str]) -> str:
        if (key := SameObject(value)) not in self._texts:
            self._texts[key] = text_of(value)
        return self._texts[key]


def digest_of(*parts: str | ArrayLike) -> str:
    """The SHA-256 of texts and arrays."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            digest.update(part.encode())
            continue
        with jax.ensure_compile_time_eval():
            array = np.asarray(jax.random.key_data(part) if is_key(part) else part, order="C")
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _outline(value: object) -> str:
    """A treedef's classes and plain static data. What the rest does shows where it is traced."""
    if isinstance(value, PyTreeDef):
        kind, static = value.node_data() or (object, None)
        return kind.__name__ + _outline((static, *value.children()))
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_outline, value))})"
    return repr(value) if isinstance(value, _PLAIN) else ""


def _under_its_rule(equation: JaxprEqn) -> ClosedJaxpr:
    """The trace of that one operation under the transformation for which it has a rule."""
    name, parameters = equation.primitive.name, equation.params
    inputs: list[Any] = [Var(atom.aval) for atom in equation.invars]
    body = parameters.get("call_jaxpr") or parameters["call"]
    alone = body_of(body).replace(
        constvars=[],
        invars=inputs,
        outvars=equation.outvars,
        eqns=[equation.replace(invars=inputs)],
    )
    # What the function closes over comes first, and its rule does not cover that.
    is_map = name == "custom_vmap_call"
    count = parameters["in_tree"].children()[0].num_leaves if is_map else parameters["num_consts"]

    def transformed(*values: jax.Array) -> object:
        def apply(*own: jax.Array) -> list[jax.Array]:
            return call(alone, [], *values[:count], *own)

        own = values[count:]
        if is_map:
            return jax.vmap(apply)(*(jax.lax.broadcast(value, [2]) for value in own))
        if name == "custom_jvp_call":
            return jax.jvp(apply, own, tuple(map(_as_tangent, own)))
        results, pull_back = jax.vjp(apply, *own)
        return results, pull_back(list(map(_as_tangent, results)))

    return jax.make_jaxpr(transformed)(*(variable.aval for variable in inputs))


def _as_tangent(value: jax.Array) -> ArrayLike:
    is_continuous = jnp.issubdtype(value.dtype, jnp.inexact)
    return value if is_continuous else np.zeros(value.shape, jax.dtypes.float0)


def _callback_key(value: object, depth: int = 4) -> Hashable:
    """Equal if both would run the same code on the same objects. JAX wraps one anew each time."""
    inner = functools.partial(_callback_key, depth=depth - 1)
    if isinstance(value, (*_PLAIN, PyTreeDef)):
        return type(value).__name__, value
    if depth and type(value) is tuple:
        return tuple(map(inner, value))
    if depth and inspect.isfunction(value):
        around = {**inspect.getclosurevars(value).nonlocals, **(value.__kwdefaults__ or {})}
        if (value.__module__ or "").startswith("jax."):  # Its dicts are new too, but constant.
            around = {n: tuple(x.items()) if type(x) is dict else x for n, x in around.items()}
        held = map(inner, (value.__defaults__, *around.values()))
        return SameObject(value.__code__), SameObject(value.__globals__), *held
    if depth and dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return tuple(inner(getattr(value, field.name)) for field in dataclasses.fields(value))
    return SameObject(value)
