"""Frozen dataclass pytrees: numbers are leaves, sizes are static."""

import dataclasses
import inspect
import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from cocojax.identity.structure import Constant
from cocojax.jax_internals.core import Tracer

T = TypeVar("T")

Scalar = float | jax.Array
Array = np.ndarray | jax.Array
Arrays = tuple[jax.Array, ...]
# A truth that may be traced.
Flag = bool | jax.Array
# A tree that is only passed on, or taken apart by `jax.tree`.
PyTree: TypeAlias = object


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure, so that a new value recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def fixed(**options: Any) -> Any:
    """A static field that holds a pytree of arrays. Its values stay known under `jit`."""
    return dataclasses.field(metadata={"static": True, "by_value": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static, fixed))
def pytree_dataclass(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree whose constructor may validate.

    `jax.tree_util.register_dataclass` rebuilds a tree through its constructor. That would
    validate gradients, `in_axes` and placeholders too, so here the constructor is bypassed.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    sizes = [field.name for field in fields if field.metadata.get("static")]
    numbers = [field.name for field in fields if field.name not in sizes]
    by_value = {field.name for field in fields if field.metadata.get("by_value")}

    def flatten(node: T) -> tuple[list[PyTree], tuple[object, ...]]:
        structure = (
            Constant(getattr(node, n)) if n in by_value else getattr(node, n) for n in sizes
        )
        return [getattr(node, n) for n in numbers], tuple(structure)

    def flatten_with_keys(node: T) -> tuple[list[tuple[object, PyTree]], tuple[object, ...]]:
        children, structure = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, numbers), children, strict=True)), structure

    def unflatten(structure: tuple[object, ...], children: Iterable[PyTree]) -> T:
        held = (value.tree if isinstance(value, Constant) else value for value in structure)
        return rebuilt(cls, **dict(zip(sizes + numbers, (*held, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def rebuilt(cls: type[T], /, **fields: object) -> T:
    """An instance from fields that were checked before, without its constructor."""
    node = object.__new__(cls)
    vars(node).update(fields)
    return node


def is_concrete(tree: PyTree) -> bool:
    """Whether every leaf has a value now, as opposed to being traced by a transformation."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def attributes(instance: object) -> dict[str, object]:
    """What an instance of a plain class holds, in its dict or its slots."""
    slots = [n for n, m in inspect.getmembers(type(instance)) if inspect.ismemberdescriptor(m)]
    held = {name: getattr(instance, name) for name in slots if hasattr(instance, name)}
    return held | getattr(instance, "__dict__", {})


def kind_of(leaf: object) -> str:
    """NumPy's letter for its type, such as "f"."""
    return np.dtype(getattr(leaf, "dtype", type(leaf))).kind


def floats(value: Scalar | np.ndarray) -> Any:
    """A known number as a float. A sweep of many samples may give an array of them at once."""
    return np.asarray(value, float) if np.ndim(value) else float(value)


def bytes_of(tree: PyTree) -> int:
    """The size of its arrays, or of those that it stands for."""
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def working_dtype() -> np.dtype:
    """float64 if JAX's x64 mode is on, else float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def in_working_precision(tree: T) -> T:
    """Cast floating leaves to the working dtype, so that equal shapes share one compilation."""
    dtype = working_dtype()

    def cast(leaf: object) -> Array:
        if isinstance(leaf, jax.Array):
            floating = jnp.issubdtype(leaf.dtype, jnp.floating)
            return jax.lax.convert_element_type(leaf, dtype) if floating else leaf
        array = np.asarray(leaf)
        if array.dtype.kind != "f" or array.dtype == dtype:
            return array
        return frozen_copy(array, dtype) if array.ndim > 1 else array.astype(dtype)

    return jax.tree.map(cast, tree)


def frozen_copy(rows: np.ndarray | Sequence[np.ndarray], dtype: DTypeLike) -> np.ndarray:
    """A read-only array on a 64-byte boundary, which XLA's CPU backend reads in place."""
    shape = rows.shape if isinstance(rows, np.ndarray) else (len(rows), *np.shape(rows[0]))
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    copy: np.ndarray = memory[start : start + size].view(dtype).reshape(shape)
    copy[...] = rows
    copy.flags.writeable = False
    return copy


def array_module(*values: PyTree) -> ModuleType:
    """NumPy where the values are known, which keeps them known even inside `jit`."""
    return np if is_concrete(values) else jnp
