"""Running inside a user's `shard_map`.

There each value's type says along which mesh axes it varies, and a loop must keep that type. Nearly
every loop, ours or a policy's, starts from constants that then come to vary. A run never talks to
another device, so it is traced without those types, and they are restored on its results.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from cocojax.pytree import PyTree, T


def on_each_shard(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, whose results vary along every axis that an argument does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    axes: frozenset[str] = frozenset().union(*map(_varying, traced.values()))

    def plain(leaf: jax.Array) -> jax.Array:
        # The cast is what sums a shared argument's gradient over the devices.
        everywhere = jax.lax.pcast(leaf, tuple(axes - _varying(leaf)), to="varying")
        return _retype.bind(everywhere, old=axes, new=frozenset())

    @jax.jit  # An eager `shard_map` would take the plain type at its word.
    def run(traced: dict[int, jax.Array]) -> T:
        given = [plain(traced[i]) if i in traced else leaf for i, leaf in enumerate(leaves)]
        results = function(*jax.tree.unflatten(structure, given))
        return jax.tree.map(lambda x: _retype.bind(x, old=frozenset(), new=axes), results)

    return run(traced) if axes else function(*arguments)


def _varying(value: jax.Array) -> frozenset[str]:
    return jax.typeof(value).manual_axis_type.varying


def _retyped(aval: Any, old: frozenset[str], new: frozenset[str]) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=new))


# The identity, which changes only the type. `pcast` will not do: it transposes to a sum.
_retype = Primitive("cocojax_retype")
_retype.def_abstract_eval(_retyped)
mlir.register_lowering(_retype, lambda context, x, old, new: [x])
ad.deflinear2(_retype, lambda cotangent, _, old, new: [_retype.bind(cotangent, old=new, new=old)])
batching.defvectorized(_retype)
