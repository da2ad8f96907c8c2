"""A `vmap` whose rows stay independent, whichever random generator a user's code chooses.

Under `jax.vmap`, the rbg generators draw a whole batch from its first key. A round would then
differ between a run, a sweep and the comparator. So code that draws from an rbg key is mapped one
row at a time.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from cocojax.jax_internals.core import ClosedJaxpr, JaxprEqn
from cocojax.jax_internals.jaxprs import AnyJaxpr, equations

T = TypeVar("T")

# These primitives only convert a key. Every other one named "random_…" derives bits from it.
_CONVERSIONS = {"random_seed", "random_wrap", "random_unwrap", "random_clone"}

# Looking for such a draw takes an extra trace, so `vmap` looks only once a user's code has had one.
_has_seen_rbg = False


def trace_looking_for_rbg(trace: Callable[[], tuple[ClosedJaxpr, T]]) -> tuple[ClosedJaxpr, T]:
    """`trace()`, which traces a user's code. Every such trace must be made through here.

    If the process's first draw from an rbg key is in it, a `vmap` may have batched that draw
    unseen, so it is traced again.
    """
    global _has_seen_rbg
    had_seen, traced = _has_seen_rbg, trace()
    if had_seen or not _draws_from_rbg(traced[0]):
        return traced
    _has_seen_rbg = True
    return trace()


def vmap(
    function: Callable[..., T], in_axes: Any = 0, out_axes: Any = 0, axis_size: int | None = None
) -> Callable[..., T]:
    """`jax.vmap`, for a function of positional arguments that may call a user's code."""

    def mapped(*arguments: Any) -> T:
        if _has_seen_rbg:
            of_row, rows = _by_rows(function, in_axes, arguments)
            row = {i: jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for i, x in rows.items()}
            if _draws_from_rbg(jax.make_jaxpr(of_row)(row)):
                _, results = jax.lax.scan(lambda _, row: (None, of_row(row)), None, rows, axis_size)
                leaves, treedef = jax.tree.flatten(results)
                return jax.tree.unflatten(
                    treedef, map(_batch_to, leaves, _leaf_axes(out_axes, results))
                )
        return jax.vmap(function, in_axes, out_axes, axis_size=axis_size)(*arguments)

    return mapped


def _by_rows(
    function: Callable[..., T], in_axes: Any, arguments: tuple[Any, ...]
) -> tuple[Callable[[dict[int, jax.Array]], T], dict[int, jax.Array]]:
    """The function of one row, and the mapped leaves by their indices, with their rows first."""
    leaves, treedef = jax.tree.flatten(arguments)
    axes = enumerate(_leaf_axes(in_axes, arguments))
    rows = {i: jnp.moveaxis(leaves[i], axis, 0) for i, axis in axes if axis is not None}

    def of_row(row: dict[int, jax.Array]) -> T:
        return function(*jax.tree.unflatten(treedef, (dict(enumerate(leaves)) | row).values()))

    return of_row, rows


def _leaf_axes(axes: Any, tree: object) -> list[int | None]:
    """One axis for each leaf of the tree, of which `axes` is a prefix."""
    treedef: Any
    prefixes, treedef = jax.tree.flatten(axes, is_leaf=lambda axis: axis is None)
    pairs = zip(prefixes, treedef.flatten_up_to(tree), strict=True)
    return [axis for axis, subtree in pairs for _ in jax.tree.leaves(subtree)]


def _batch_to(rows: jax.Array, axis: int | None) -> jax.Array:
    return rows[0] if axis is None else jnp.moveaxis(rows, 0, axis)


def _draws_from_rbg(jaxpr: AnyJaxpr) -> bool:
    return any(map(_is_rbg_draw, equations(jaxpr)))


def _is_rbg_draw(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name.startswith("random_") and name not in _CONVERSIONS:
        return any("rbg" in str(getattr(each.aval, "dtype", "")) for each in equation.invars)
    return name == "rng_bit_generator"
