"""`jax.jit` for a function that may be given a user's class or function."""

import functools
from collections.abc import Callable
from typing import Generic, TypeVar, cast

import jax

from cocojax.identity.code import Call, Code, Keywords, one_call
from cocojax.identity.programs import bounded_jit
from cocojax.identity.sealed import Sealed
from cocojax.identity.structure import Structure
from cocojax.jax_internals.core import ClosedJaxpr
from cocojax.jax_internals.jaxprs import as_function

T = TypeVar("T")


class Jitted(Generic[T]):
    """A function whose arguments are pytrees, except for the `static` keywords.

    If all the arguments are built in, this is `jax.jit`. Otherwise the function is traced once in
    each call to the library, and is compiled only if that trace is new.

    Attributes:
        plain: The `jax.jit` of the function, for a caller who knows its arguments are built in.
    """

    def __init__(
        self, function: Callable[..., T], static: tuple[str, ...] = (), inline: bool = False
    ) -> None:
        functools.update_wrapper(self, function)
        self.plain = bounded_jit(function, not inline, static_argnames=static, inline=inline)

        def evaluate(code: Code, *leaves: jax.Array) -> list[jax.Array]:
            return as_function(cast(ClosedJaxpr, code.jaxpr))(*leaves)

        evaluate.__name__ = function.__name__
        self._evaluate = bounded_jit(evaluate, not inline, static_argnums=0, inline=inline)
        self._function = function

    def __call__(self, *arguments: object, **static: object) -> T:
        whole = Keywords(static), *arguments
        if Structure(whole).is_built_in:
            return self.plain(*arguments, **static)
        return self._traced(sealed := Sealed.of(whole))(sealed)

    def program(self, *arguments: object, **static: object) -> Callable[..., T]:
        """The compiled function for arguments of these types. Calling it traces nothing."""
        whole = Keywords(static), *arguments
        if Structure(whole).is_built_in:
            return functools.partial(self.plain, **static)
        run = self._traced(Sealed.of(whole))
        return lambda *arguments: run(Sealed.of(arguments))

    def eval_shape(self, *arguments: object, **static: object) -> T:
        whole = Keywords(static), *arguments
        if Structure(whole).is_built_in:
            return self.plain.eval_shape(*arguments, **static)
        with one_call() as traces:
            return traces.shapes(Call(self._function, Sealed.of(whole)))

    def _traced(self, whole: Sealed) -> Callable[[Sealed], T]:
        """The function as it is traced in this call to the library, for sealed arguments."""
        with one_call() as traces:
            code, results = traces.code(Call(self._function, whole))
        return lambda given: jax.tree.unflatten(
            results, self._evaluate(code, *jax.tree.leaves(given))
        )


def jit(*static: str, inline: bool = False) -> Callable[[Callable[..., T]], Jitted[T]]:
    """A decorator, given the names of the keyword arguments that are static."""
    return functools.partial(Jitted, static=static, inline=inline)
