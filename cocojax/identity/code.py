"""What a user's methods compute at this moment, found by tracing them afresh."""

import contextlib
import contextvars
import dataclasses
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
from jax.tree_util import PyTreeDef

from cocojax.identity.digest import Digest, digest_of
from cocojax.identity.programs import forget_programs_if_many
from cocojax.identity.sealed import Sealed, opened
from cocojax.jax_internals.batching import trace_looking_for_rbg
from cocojax.jax_internals.core import ClosedJaxpr
from cocojax.jax_internals.factorisations import look_for_factorisations
from cocojax.jax_internals.numpy_copies import forget
from cocojax.jax_internals.settings import trace_settings

T = TypeVar("T")


class Code:
    """A trace with its constants. Equal traces share one `Code`, so it can be a static argument.

    A `Code` without a digest equals no other.

    Attributes:
        digest: The hash by which another process can recognise the same trace.
        is_complete: Whether its results depend on nothing but what that digest covers.
    """

    def __init__(self, jaxpr: ClosedJaxpr | None = None, digest: Digest | None = None) -> None:
        self.jaxpr, self._arrays = jaxpr, digest.arrays if digest else []
        self.digest, self.is_complete = (digest.hex, digest.is_complete) if digest else ("", False)

    @classmethod
    def of(cls, call: Hashable, jaxpr: ClosedJaxpr, digest: Digest) -> "Code":
        """The `Code` of this trace: one that is in use already, if that is equal."""
        key = call, digest.hex, *digest.objects
        code = _in_use.get(key)
        # A program may read a NumPy array in place, and the user may since have written to it.
        if code is None or any(digest_of(array) != then for array, then in code._arrays):
            code = _in_use[key] = cls(jaxpr, digest)
        return code


_in_use: weakref.WeakValueDictionary[Hashable, Code] = weakref.WeakValueDictionary()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Keywords:
    """A function's static arguments, as a pytree with no leaves."""

    values: dict[str, Any]


class Call(Generic[T]):
    """A function with its arguments. Its `key` has their types and JAX's settings, not values."""

    def __init__(self, function: Callable[..., T], arguments: Sealed) -> None:
        self._function, self._arguments = function, arguments
        structure: Any
        leaves, structure = jax.tree.flatten(arguments)
        self.key = function, structure.node_data(), tuple(map(jax.typeof, leaves)), trace_settings()

    def traced(self) -> tuple[ClosedJaxpr, T]:
        """A fresh trace of the call, and the shapes of its results."""

        def unseen(arguments: Sealed) -> T:  # A new function, so none of JAX's caches knows it.
            keywords, *rest = opened(arguments)
            return self._function(*rest, **keywords.values)

        return jax.make_jaxpr(unseen, return_shape=True)(self._arguments)


class Traces:
    """The traces made during one call to the library, while a user's code is taken to be fixed.

    Attributes:
        has_fallen_back: Whether this call has already warned that XLA replaces the compiler.
    """

    def __init__(self) -> None:
        self._shapes: dict[Hashable, Any] = {}
        self._codes: dict[Hashable, tuple[Code, PyTreeDef]] = {}
        self._constants: list[Any] = []
        self.has_fallen_back = False

    @contextlib.contextmanager
    def in_use(self) -> Iterator["Traces"]:
        token = _current.set(self)
        try:
            yield self
        finally:
            _current.reset(token)
            forget(self._constants)
            self._constants.clear()

    def shapes(self, call: Call[T]) -> T:
        """The shapes of the call's results."""
        if call.key not in self._shapes:
            self._shapes[call.key] = call.traced()[1]
        return self._shapes[call.key]

    def code(self, call: Call[T]) -> tuple[Code, PyTreeDef]:
        """The call's `Code`, and the treedef of its results."""
        if call.key in self._codes:
            return self._codes[call.key]
        jaxpr, shapes = trace_looking_for_rbg(call.traced)
        look_for_factorisations(jaxpr)
        digest = Digest(jaxpr, results := jax.tree.structure(shapes))
        if forget(array for array, _ in digest.arrays):  # JAX may have used a stale copy.
            digest = Digest(jaxpr := call.traced()[0], results)
        self._constants += (array for array, _ in digest.arrays)
        if digest.has_tracers:
            return Code(jaxpr), results
        return self._codes.setdefault(call.key, (Code.of(call.key, jaxpr, digest), results))


_current: contextvars.ContextVar[Traces | None] = contextvars.ContextVar("traces", default=None)


@contextlib.contextmanager
def one_call() -> Iterator[Traces]:
    """A context, or a decorator, within which each trace is made only once."""
    if (traces := _current.get()) is not None:
        yield traces
        return
    forget_programs_if_many()
    with Traces().in_use() as traces:
        yield traces


def code_of(methods: Callable[..., object], *arguments: object, **static: object) -> Code:
    """The `Code` of a function that calls a user's methods, for any values of the arrays.

    If tracing fails, the `Code` equals no other. The run will then fail, with its own message.
    """
    abstract = jax.tree.map(_abstract, Sealed.of((Keywords(static), *arguments)))
    with one_call() as traces:
        try:
            return traces.code(Call(methods, abstract))[0]
        except Exception:
            return Code()


def _abstract(leaf: object) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)
