"""A digest of what a traced function computes: its operations, its constants and its rules.

The digest fails closed: a trace with anything that it does not understand equals no other trace.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, PartitionSpec, Sharding
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from cocojax.identity.structure import SameObject, is_key, is_number
from cocojax.jax_internals import custom_rules
from cocojax.jax_internals.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
    Tracer,
    Var,
)
from cocojax.jax_internals.jaxprs import AnyJaxpr, body_of, consts_of
from cocojax.jax_internals.settings import own_settings, trace_settings

T = TypeVar("T")

_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype)
# JAX's classes whose `repr` says all that matters of them.
_PRINTED = (AbstractMesh, Mesh, PartitionSpec, ShapedArray, Sharding, jax.Device)
# Python functions that cannot change a result. A checkpoint's policy only chooses what is stored,
# and a reduction's function is traced in another of its parameters.
_WITHOUT_EFFECT = {("remat2", "policy"), ("checkpoint", "policy"), ("reduce", "computation")}
# A rule that was written in one of these files or folders cannot change.
_FIXED_RULES = os.path.join(os.path.dirname(os.path.dirname(__file__)), ""), *custom_rules.JAX_MATH
# A rule may call functions that have rules in turn, most often its own function. The digest stops
# at a repeated function from the first of these depths, and gives up at the second.
_LEAST_RULE_DEPTH, _MOST_RULE_DEPTH = 2, 6

# The digest of relu's rule, for each type of argument and JAX's settings. Most policies call relu,
# and its rule takes longer to trace than they do.
_relu_rules: dict[Hashable, str] = {}


class Digest:
    """A hash of a trace, which is the same in every process with the same software.

    Attributes:
        hex: The digest itself.
        arrays: The constants that are NumPy's, and so may be changed in place, with their digests.
        objects: Keys for what the hash cannot cover, such as a callback. They are valid only in
            this process. Two traces are the same only if these are equal too.
        is_complete: Whether the results depend on nothing but what the hash covers.
        has_tracers: Whether a constant is traced by an enclosing transformation.
    """

    def __init__(self, jaxpr: ClosedJaxpr, results: PyTreeDef) -> None:
        self.arrays: list[tuple[np.ndarray, str]] = []
        self.objects: list[Hashable] = []
        self.is_complete, self.has_tracers = True, False
        self._texts: dict[SameObject, str] = {}
        self._own_settings = own_settings()
        self._enclosing_rules: list[Hashable] = []
        self.hex = digest_of(self._of_value(jaxpr), _outline(results))
        self._texts.clear()

    def _of_jaxpr(self, closed: AnyJaxpr) -> str:
        jaxpr = body_of(closed)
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
        text, rules = name + self._own_settings(equation), custom_rules.PARAMETERS.get(name, ())
        for key, value in sorted(equation.params.items()):
            if key == "callback":
                text += self._uncovered(value, _callback_key(value))
            elif key not in rules and (name, key) not in _WITHOUT_EFFECT:
                text += f" {key}={self._of_value(value)}"
        if not equation.outvars:  # An operation that only prints or logs changes no result.
            self.is_complete = was_complete
        return text + (self._of_rule(equation) if rules else "")

    def _of_rule(self, equation: JaxprEqn) -> str:
        """The digest of a custom rule, which is traced here.

        Most rules whose source is JAX's are traced too: `defjvps` wraps a user's rule in one.
        """
        depth, rule = len(self._enclosing_rules), custom_rules.origin(equation)
        is_repeated = depth >= _LEAST_RULE_DEPTH and rule in self._enclosing_rules
        if is_repeated or custom_rules.rule_file(equation).startswith(_FIXED_RULES):
            return ""
        if depth == _MOST_RULE_DEPTH:
            return self._unknown(equation)
        self._enclosing_rules.append(rule)
        try:
            if depth or not custom_rules.is_plain_relu(equation):
                return self._of_jaxpr(custom_rules.traced(equation))
            key = equation.invars[0].aval, self._own_settings(equation), trace_settings()
            if key not in _relu_rules:
                _relu_rules[key] = self._of_jaxpr(custom_rules.traced(equation))
            return _relu_rules[key]
        except Exception:
            return self._unknown(equation)
        finally:
            self._enclosing_rules.pop()

    def _of_value(self, value: Any) -> str:
        """The text of an operation's parameter."""
        if isinstance(value, _PLAIN + _PRINTED):
            return repr(value)
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return self._once(value, self._of_jaxpr)
        if isinstance(value, PyTreeDef):
            return _outline(value)
        if type(value).__name__ == "PRNGImpl":
            return value.name
        if isinstance(value, tuple | list):
            return f"({', '.join(map(self._of_value, value))})"
        if isinstance(value, set | frozenset | dict):
            items = value.items() if isinstance(value, dict) else value
            return f"{{{', '.join(sorted(map(self._of_value, items)))}}}"
        if isinstance(value, np.ndarray | np.generic | jax.Array) and is_number(value):
            return self._of_constant(value)
        return self._once(value, self._of_record) if _is_record(value) else self._unknown(value)

    def _of_record(self, record: object) -> str:
        self._texts[SameObject(record)] = "itself"  # In case an attribute leads back to it.
        kind = type(record)
        # A cached property is derived from the rest, and is there only once it has been read.
        cached = {
            n for n in vars(record) if isinstance(getattr(kind, n, None), functools.cached_property)
        }
        return kind.__name__ + self._of_value(
            {n: x for n, x in vars(record).items() if n not in cached}
        )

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

    def _unknown(self, value: object) -> str:
        """Make this trace differ from every other, even from one that has the same object."""
        return self._uncovered(value, object())

    def _uncovered(self, value: object, key: Hashable) -> str:
        self.objects.append(key)
        self.is_complete = False
        return type(value).__name__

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


def _is_record(value: object) -> bool:
    """Whether the value's class is JAX's or ours, and keeps everything in `__dict__`."""
    is_known = type(value).__module__.startswith(("jax.", "cocojax."))
    has_slots = any(vars(base).get("__slots__") for base in type(value).__mro__)
    return is_known and hasattr(value, "__dict__") and not has_slots


def _outline(value: object) -> str:
    """A treedef's classes and plain static data. Other static data matters only through a trace."""
    if isinstance(value, PyTreeDef):
        kind, static = value.node_data() or (object, None)
        return kind.__name__ + _outline((static, *value.children()))
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_outline, value))})"
    return repr(value) if isinstance(value, _PLAIN) else ""


def _callback_key(value: object, depth: int = 4) -> Hashable:
    """A key that is equal for callbacks that run the same code on the same objects.

    JAX wraps a callback anew in each trace. It runs on the host, so it always sees current values.
    """
    inner = functools.partial(_callback_key, depth=depth - 1)
    if isinstance(value, (*_PLAIN, PyTreeDef)):
        return type(value).__name__, value
    if depth and type(value) is tuple:
        return tuple(map(inner, value))
    if depth and inspect.isfunction(value):
        around = {**inspect.getclosurevars(value).nonlocals, **(value.__kwdefaults__ or {})}
        if (value.__module__ or "").startswith("jax."):  # JAX's dicts are new too, but constant.
            around = {n: tuple(x.items()) if type(x) is dict else x for n, x in around.items()}
        held = map(inner, (value.__defaults__, *around.values()))
        return SameObject(value.__code__), SameObject(value.__globals__), *held
    if depth and dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return tuple(inner(getattr(value, field.name)) for field in dataclasses.fields(value))
    return SameObject(value)
