"""Named arrays under a header, as a .npz file. Nothing is pickled, and damage is noticed."""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from cocojax.core.pytree import Array, PyTree, T
from cocojax.identity.structure import is_key

_HEADER = "header.json"


class Archive(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as bundle:
            bundle.writestr(_HEADER, json.dumps(self.header | {"arrays": list(self.arrays)}))
            for name, array in self.arrays.items():
                with bundle.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Archive | None":
        """None if it is damaged. Each member is read to its end, which checks its CRC."""
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as bundle:
                header = json.loads(bundle.read(_HEADER))
                members = {name: bundle.read(f"{name}.npy") for name in header.pop("arrays")}
            return cls(header, {name: np.load(io.BytesIO(raw)) for name, raw in members.items()})
        except Exception:  # A flipped bit surfaces as nearly any error.
            return None


def named_leaves(tree: PyTree) -> dict[str, jax.Array]:
    """A pytree's leaves by their paths, with random keys as their numbers."""
    return {
        "tree" + jax.tree_util.keystr(path): jax.random.key_data(leaf) if is_key(leaf) else leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def named_shapes(tree: PyTree) -> dict[str, jax.Array]:
    """`named_leaves` for a tree of shapes."""
    return jax.eval_shape(lambda tree: named_leaves(tree), tree)  # A lambda is never cached.


def misfit(like: PyTree, arrays: Mapping[str, np.ndarray]) -> str | None:
    """The first way in which `arrays` are not the named leaves of a tree like that one."""
    wanted, found = (
        {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in leaves.items()}
        for leaves in (named_shapes(like), arrays)
    )
    for name in wanted | found:
        if wanted.get(name) != found.get(name):
            return f"{name} is {found.get(name, 'absent')}, not {wanted.get(name, 'absent')}"
    return None


def rebuilt(like: T, arrays: Mapping[str, Array]) -> T:
    """The inverse of `named_leaves`, for arrays that fit."""

    def leaf(path: jax.tree_util.KeyPath, example: Any) -> Array:
        array: Any = arrays["tree" + jax.tree_util.keystr(path)]
        return jax.random.wrap_key_data(array, dtype=example.dtype) if is_key(example) else array

    return jax.tree.map_with_path(leaf, like)
