"""flax.nnx, on a jax that has dropped the private table of pytree types that flax 0.12.12 imports.

flax only asks whether a type is in the table, which jax's public API answers. Once flax stops
importing it, delete this file and the remark under "Networks" in docs/extending.md.
"""

import importlib

import jax
from jax._src import tree_util


class _PytreeTypes:
    def __contains__(self, kind):
        return jax.tree_util.is_tree_node(kind)


if not hasattr(tree_util, "_registry"):
    tree_util._registry = _PytreeTypes()

nnx = importlib.import_module("flax.nnx")
