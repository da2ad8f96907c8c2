"""Sequences of functions, stored as one pytree whose arrays have a leading axis of rounds."""

from dataclasses import fields
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.errors import InputError
from cocojax.core.pytree import Array, Flag, PyTree, T, array_module, is_concrete
from cocojax.core.validation import Validated, checked_array, checked_count
from cocojax.geometry.ball import Ball
from cocojax.geometry.convex_set import ConvexSet, as_convex_set, shape_of_points
from cocojax.geometry.flattening import on_vectors
from cocojax.geometry.functions import Family, Logistic, Several
from cocojax.identity.sealed import sealed
from cocojax.protocols import Domain

# A constraint's array that is no longer than this, and under half of T, has no axis of rounds.
_MOST_FIXED_ROWS = 16


def rounds_at(sequence: T, index: int | jax.Array) -> T:
    """The function of one round. Single numbers belong to every round."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index] if jnp.ndim(leaf) else leaf, sequence)


def never_changes(sequence: PyTree, horizon: int) -> Flag:
    """Whether the first `horizon` rounds are all the same. A known answer is a `bool`."""
    xp = array_module(sequence)
    arrays = [xp.asarray(leaf)[:horizon] for leaf in jax.tree.leaves(sequence) if jnp.ndim(leaf)]
    same = xp.all(xp.asarray([xp.all(rows == rows[:1]) for rows in arrays]))
    return bool(same) if xp is np else same


def count_rounds(sequences: dict[str, PyTree]) -> int | None:
    """The length that all the arrays share, or None if there is no array."""
    lengths = {
        name + jax.tree_util.keystr(path): len(leaf)
        for name, sequence in sequences.items()
        for path, leaf in jax.tree.leaves_with_path(sequence)
        if jnp.ndim(leaf)
    }
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(
            f"Every array needs a leading axis of the same T rounds, at least 1, but {found}. "
            "To give a constraint once for all rounds, make that axis 1, as in a[None]."
        )
    return next(iter(lengths.values()), None)


def check_enough_rounds(horizon: int, rounds: int) -> None:
    """Raise if stored data would run out before the horizon."""
    if horizon > rounds:
        raise InputError(
            f"horizon is {horizon}, but the data has only {rounds} rounds. "
            "Lower the horizon, or leave it out to play them all."
        )


def checked_domain(domain: Domain) -> ConvexSet:
    """A domain that is bounded, and known now."""
    complete = as_convex_set(domain)
    if not is_concrete(domain):
        raise InputError("The domain must be known. Build it outside jit, vmap and grad.")
    if jax.tree_util.all_leaves([domain]):
        raise InputError(
            f"{type(domain).__name__} is not a pytree. Use jax.tree_util.register_dataclass."
        )
    with jax.ensure_compile_time_eval():
        center, diameter = np.asarray(complete.center), np.asarray(complete.diameter)
    if not (np.isfinite(diameter) and np.isfinite(center).all()):
        raise InputError("The domain is unbounded. Give it a finite centre and diameter.")
    return complete


class OnRoomyDomain(Validated):
    """Base of those whose `domain` has more than one point. A number d is the unit ball in R^d."""

    domain: Domain | int

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.domain, int | np.integer):
            vars(self).update(domain=Ball(np.zeros(checked_count("domain", self.domain)), 1.0))
        with jax.ensure_compile_time_eval():
            if checked_domain(cast(Domain, self.domain)).diameter == 0:
                raise InputError(
                    "The domain is a single point. Give one that has more than one point."
                )
        if shape_of_points(cast(Domain, self.domain)):
            vars(self).update(domain=self._region)

    @property
    def _region(self) -> ConvexSet:
        return as_convex_set(cast(Domain, self.domain))


def checked_sequence(
    name: str, sequence: Any, domain: Domain, single_value: bool = False, rounds: int | None = None
) -> Any:
    """A copy of `sequence` that is finite, convex and fits the domain.

    With `rounds`, an array that is given once is repeated so often.
    """
    if isinstance(sequence, list | tuple) and not callable(sequence) and not single_value:
        if not sequence:
            raise InputError(f"{name} is an empty list. Give at least one function.")
        named = ((f"{name}[{i}]", part) for i, part in enumerate(sequence))
        parts = (checked_sequence(*pair, domain, rounds=rounds) for pair in named)
        return Several(tuple(parts))
    if not callable(sequence) or jax.tree_util.all_leaves([sequence]):
        raise InputError(
            f"{name} must be a function from cocojax.functions, not a {type(sequence).__name__}. "
            "Wrap your own in Custom(fn, data)."
        )

    def checked_leaf(path: jax.tree_util.KeyPath, leaf: object) -> Array:
        whole = is_concrete(leaf) and np.asarray(leaf).dtype.kind in "biu"
        if whole and not isinstance(sequence, Family):  # Custom data may hold indices.
            return np.array(leaf)
        return checked_array(name + jax.tree_util.keystr(path), leaf)

    sequence = jax.tree.map_with_path(checked_leaf, sealed(sequence))
    layout, dimension = shape_of_points(domain), as_convex_set(domain).dimension
    if isinstance(sequence, Family):
        sequence = on_vectors(sequence, layout)
    if rounds is not None:
        sequence = _repeated(sequence, rounds, layout.shapes if layout else ((dimension,),))
    count_rounds({name: sequence})
    if isinstance(sequence, Family):
        _check_family(name, sequence, dimension)
    try:
        point = jax.ShapeDtypeStruct((dimension,), jnp.result_type(float))
        flat = on_vectors(sequence, layout)
        shape = jax.eval_shape(lambda each, x: rounds_at(each, 0)(x), flat, point).shape
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} cannot be evaluated at a point with the domain's {dimension} "
            f"coordinates. Check the shapes of its arrays. JAX says: {error}"
        ) from error
    if single_value and shape:
        raise InputError(f"A cost must be a single number, but {name} gives shape {shape}.")
    return sequence


def _repeated(sequence: T, rounds: int, point_shapes: tuple[tuple[int, ...], ...]) -> T:
    leaves, structure = jax.tree.flatten(sequence)

    def repeat(leaf: Any) -> Array:
        one_row = isinstance(sequence, Family) and leaf is leaves[0] and jnp.ndim(leaf) == 1
        if not one_row and jnp.shape(leaf)[:1] in ((), (rounds,)):
            return leaf
        if one_row or len(leaf) > 1:
            few = len(leaf) <= _MOST_FIXED_ROWS and 2 * len(leaf) < rounds
            if not (one_row or few or leaf.shape in point_shapes):
                return leaf  # More likely it is some rounds short.
            leaf = leaf[None]
        return array_module(leaf).repeat(leaf, rounds, axis=0)

    return jax.tree.unflatten(structure, map(repeat, leaves))


def _check_family(name: str, sequence: Any, dimension: int) -> None:
    (field, array), *others = ((f.name, getattr(sequence, f.name)) for f in fields(sequence))
    if array.ndim not in (2, 3) or array.shape[-1] != dimension:
        raise InputError(
            f"{name}.{field} has shape {array.shape}, but the domain has {dimension} coordinates. "
            f"Make it (T, {dimension}), or (T, m, {dimension}) for m rows a round."
        )
    for other, values in others:
        if np.shape(values) != array.shape[:-1][: np.ndim(values)]:
            raise InputError(
                f"{name}.{other} has shape {values.shape}, but {name}.{field} has {array.shape}. "
                f"Make it {array.shape[:-1]}, or a single number."
            )
    if is_concrete(sequence):
        if np.any(vars(sequence).get("weight", 0) < 0):
            raise InputError(f"{name}.weight is negative, which is not convex. Make it at least 0.")
        if isinstance(sequence, Logistic) and np.any(np.abs(sequence.y) != 1):
            raise InputError(f"{name}.y must be +1 or -1. Map labels 0 and 1 with 2 * y - 1.")
