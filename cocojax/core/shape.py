"""An action that is a matrix or a pytree, and the vector that stands for it."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import numpy as np

from cocojax.core.errors import InputError
from cocojax.core.pytree import Array, PyTree, array_module


@dataclasses.dataclass(frozen=True)
class Shape:
    """The vector holds the leaves in JAX's order, each row by row."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, action: PyTree) -> "Shape | None":
        """None if it is a vector already."""
        leaves, structure = jax.tree.flatten(as_action(action))
        shape = cls(structure, tuple(map(np.shape, leaves)))
        return None if shape.is_array and len(shape.shapes[0]) <= 1 else shape

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and len(self.shapes) == 1

    def flatten(self, action: PyTree, name: str = "The action") -> Array:
        """Leading axes that all its leaves share are kept."""
        leaves, structure = jax.tree.flatten(as_action(action))
        shapes = tuple(map(np.shape, leaves))
        leading = shapes[0][: len(shapes[0]) - len(self.shapes[0])] if shapes else ()
        if (structure, shapes) != (self.structure, tuple(leading + s for s in self.shapes)):
            raise InputError(
                f"{name} has the shape {Shape(structure, shapes)}, but the domain's points have "
                f"{self}. Make it like domain.center."
            )
        xp = array_module(leaves)
        return xp.concatenate([xp.reshape(leaf, (*leading, -1)) for leaf in leaves], axis=-1)

    def unflatten(self, vector: Array) -> Any:
        """The inverse of `flatten`."""
        ends = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        leaves = [
            vector[..., start:stop].reshape((*vector.shape[:-1], *shape))
            for (start, stop), shape in zip(ends, self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def __str__(self) -> str:
        return str(jax.tree.unflatten(self.structure, self.shapes))


def as_action(value: PyTree) -> Any:
    """With each list of plain numbers, however nested, as one array."""

    def array(leaf: Any) -> Any:
        try:
            return array_module(leaf).asarray(leaf) if _is_plain_list(leaf) else leaf
        except ValueError:
            raise InputError(
                f"The rows of {leaf!r:.60} differ in length. Make them equal."
            ) from None

    return jax.tree.map(array, value, is_leaf=_is_plain_list)


def _is_plain_list(node: Any) -> bool:
    return type(node) in (list, tuple) and all(
        _is_plain_list(item) or np.isscalar(item) or getattr(item, "shape", None) == ()
        for item in node
    )
