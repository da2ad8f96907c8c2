"""Named arrays and a JSON header in a .npz file. Nothing is pickled, and damage is detected."""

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
        """Parse an archive, or return None if it is damaged.

        Each member of the zip file is read to its end, which checks its CRC.
        """
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as bundle:
                header = json.loads(bundle.read(_HEADER))
                members = {name: bundle.read(f"{name}.npy") for name in header.pop("arrays")}
            return cls(header, {name: np.load(io.BytesIO(raw)) for name, raw in members.items()})
        except Exception:  # A flipped bit surfaces as nearly any error.
            return None


def named_leaves(tree: PyTree) -> dict[str, jax.Array]:
    """A pytree's leaves, keyed by their paths. PRNG keys are replaced by their key data."""
    return {
        "tree" + jax.tree_util.keystr(path): jax.random.key_data(leaf) if is_key(leaf) else leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def named_shapes(tree: PyTree) -> dict[str, jax.Array]:
    """`named_leaves` for a pytree of `ShapeDtypeStruct`s."""
    return jax.eval_shape(lambda tree: named_leaves(tree), tree)  # JAX caches no new lambda.


def misfit(like: PyTree, arrays: Mapping[str, np.ndarray]) -> str | None:
    """Describe the first name, shape or dtype in `arrays` that does not match the pytree `like`."""
    wanted, found = (
        {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in leaves.items()}
        for leaves in (named_shapes(like), arrays)
    )
    for name in wanted | found:
        if wanted.get(name) != found.get(name):
            return f"{name} is {found.get(name, 'absent')}, not {wanted.get(name, 'absent')}"
    return None


def rebuilt(like: T, arrays: Mapping[str, Array]) -> T:
    """The inverse of `named_leaves`: a pytree like `like`, from arrays that have no `misfit`."""

    def leaf(path: jax.tree_util.KeyPath, example: Any) -> Array:
        array: Any = arrays["tree" + jax.tree_util.keystr(path)]
        return jax.random.wrap_key_data(array, dtype=example.dtype) if is_key(example) else array

    return jax.tree.map_with_path(leaf, like)
