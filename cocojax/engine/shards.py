"""Running inside a user's `shard_map`.

There each value's type says along which mesh axes it varies, and a loop must keep that type. Nearly
every loop, ours or a policy's, starts from constants that then come to vary. A run never talks to
another device, so it is traced without those types, and they are restored on its results.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from cocojax.core.pytree import PyTree, T
from cocojax.jax_internals.core import Tracer
from cocojax.jax_internals.primitives import Zero, define_rules, new_primitive


def on_each_shard(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, whose results vary along every axis that an argument does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Tracer)}
    axes: frozenset[str] = frozenset().union(*map(_varying, traced.values()))

    def plain(leaf: jax.Array) -> jax.Array:
        # The cast is what sums a shared argument's gradient over the devices.
        everywhere = jax.lax.pcast(leaf, tuple(axes - _varying(leaf)), to="varying")
        return _retype(everywhere, old=axes, new=frozenset())

    @jax.jit  # An eager `shard_map` would treat the value as replicated.
    def run(traced: dict[int, jax.Array]) -> T:
        given = [plain(traced[i]) if i in traced else leaf for i, leaf in enumerate(leaves)]
        results = function(*jax.tree.unflatten(structure, given))
        return jax.tree.map(lambda x: _retype(x, old=frozenset(), new=axes), results)

    return run(traced) if axes else function(*arguments)


def _varying(value: jax.Array) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying


def _retype(x: jax.Array, old: frozenset[str], new: frozenset[str]) -> jax.Array:
    """The identity, with `new` as the varying axes. `pcast` will not do: it transposes to a sum."""
    return _retype_p.bind(x, old=old, new=new)[0]


def _abstract_eval(aval: Any, old: frozenset[str], new: frozenset[str]) -> list[Any]:
    return [aval.update(manual_axis_type=aval.manual_axis_type.update(varying=new))]


def _transpose(
    cotangents: Sequence[Any], x: object, old: frozenset[str], new: frozenset[str]
) -> list[jax.Array | None]:
    return [None if isinstance(each, Zero) else _retype(each, new, old) for each in cotangents]


_retype_p = new_primitive(
    "cocojax_retype",
    impl=lambda x, old, new: [x],
    abstract_eval=_abstract_eval,
    lowering=lambda context, x, old, new: [x],
)
define_rules(
    _retype_p,
    batching_rule=lambda xs, axes, **params: ([_retype(*xs, **params)], axes),
    jvp=lambda xs, tangents, **params: ([_retype(*xs, **params)], [_retype(*tangents, **params)]),
    transpose=_transpose,
)
