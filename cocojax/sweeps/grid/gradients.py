"""The derivatives that a sweep is asked for, and the leaf that each is taken with respect to."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from cocojax.core.errors import InputError
from cocojax.core.pytree import kind_of
from cocojax.engine.options import Options
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy
from cocojax.identity.structure import Structure, numbers_in
from cocojax.protocols import Prepares
from cocojax.sweeps.grid.axes import ByRole, Lookup
from cocojax.sweeps.grid.families import Family
from cocojax.sweeps.grid.fields import Path, field_at, replace_field

# The relative change in a field that is used to find which leaves depend on it.
_PERTURBATION = 2**-10


class Derivative(NamedTuple):
    """The derivative of one score with respect to one field, in one block.

    Attributes:
        variable: The derivative's name in the Dataset.
        leaf: The field's index among the leaves of (policy, adversary), or None if neither player
            has the field.
    """

    variable: str
    score: str
    field: str
    leaf: int | None
    shape: tuple[int, ...]


class Gradients:
    """All the derivatives that a grid is asked for.

    Attributes:
        variables: The score and the field of each derivative, keyed by its name in the Dataset.
        shapes: For each field, the smallest shape that holds that field of every player.
    """

    def __init__(self, options: Options, players: ByRole) -> None:
        self._rescale = options.rescale
        self.variables: dict[str, tuple[str, str]] = {}
        for score, field in options.gradients:
            name = f"d_{score}_d_{field.replace('.', '_')}"
            if (other := self.variables.setdefault(name, (score, field))[1]) != field:
                raise InputError(
                    f"The gradients with respect to {other!r} and {field!r} would both be {name}."
                )
        self._targets, self.shapes = {}, {}
        for _, field in options.gradients:
            among = {"policy": players["policy"]} if field == "beta" else players
            self._targets[field] = moved = Lookup("gradient's field", arrays=True).of(field, among)
            shapes = {np.shape(field_at(players[r][n], path)) for (r, n), path in moved.items()}
            if len(set(map(len, shapes))) > 1:
                raise InputError(
                    f"The field {field!r} has the shapes {sorted(shapes)} in different players. "
                    f"Name one player, as in '{next(iter(moved))[1]}.{field}'."
                )
            self.shapes[field] = tuple(map(max, zip(*shapes, strict=True)))

    @property
    def values(self) -> int:
        """The number of scalars that the derivatives add to each run's results."""
        return sum(math.prod(self.shapes[field]) for _, field in self.variables.values())

    def dims(self, variable: str) -> tuple[str, ...]:
        """The dimensions that a derivative has in the Dataset because its field is an array."""
        field = self.variables[variable][1]
        return tuple(f"{field.replace('.', '_')}_axis{i}" for i in range(len(self.shapes[field])))

    def paths(self, role: str, name: str) -> tuple[Path | None, ...]:
        """The path of each field in one player. Players can share a program only if these agree."""
        return tuple(moved.get((role, name)) for moved in self._targets.values())

    def derivatives(
        self,
        policies: Sequence[Family[ResolvedPolicy]],
        adversaries: Sequence[Family[ResolvedAdversary]],
        prepared: ResolvedPolicy,
        horizon: int,
    ) -> tuple[Derivative, ...]:
        """The derivatives for a block of these families.

        `prepared` is the block's first policy after its `prepare`, as it will be played.
        """
        pair = _Pair(policies[0].player, adversaries[0].player, horizon, self._rescale)
        leaves, places = jax.tree.leaves((prepared, pair.adversary)), {}
        for field, moved in self._targets.items():
            for role, variants in ("policy", policies), ("adversary", adversaries):
                if path := moved.get((role, variants[0].name)):
                    places[field] = _leaf_index(field, role, path, variants, pair, prepared)
        return tuple(
            Derivative(name, score, field, places[field], np.shape(leaves[places[field]]))
            if field in places
            else Derivative(name, score, field, None, self.shapes[field])
            for name, (score, field) in self.variables.items()
        )


class _Pair(NamedTuple):
    policy: ResolvedPolicy
    adversary: ResolvedAdversary
    horizon: int
    rescale: bool

    def as_played(self) -> tuple[Structure, list[Any]]:
        """The structure and the numeric leaves of both players, after the policy's `prepare`."""
        problem = self.adversary.problem(self.horizon, self.rescale)
        players = self.policy.prepare(problem), self.adversary
        return (structure := Structure(players)), numbers_in(players, structure)

    def perturbed(self, role: str, path: Path) -> Iterator["_Pair"]:
        """Yield the pair with one field slightly lower, then higher, if constructors allow it."""
        player = getattr(self, role)
        value = field_at(player.given, path)
        for sign in (-1, 1):
            with contextlib.suppress(AssertionError, ValueError):
                moved = value + sign * _PERTURBATION * (abs(value) + (value == 0))
                changes: Any = {role: player.holding(replace_field(player.given, path, moved))}
                yield self._replace(**changes)


def _leaf_index(
    field: str,
    role: str,
    path: Path,
    variants: Sequence[Family[Any]],
    pair: _Pair,
    prepared: ResolvedPolicy,
) -> int:
    """The index of the leaf that holds the field. Raises unless all variants have exactly one."""

    def refusal(reason: str) -> InputError:
        return InputError(
            f"Cannot differentiate with respect to {field!r} of {variants[0].name}: {reason}"
        )

    player = variants[0].player
    if (value := field_at(player.given, path)) is None:
        raise refusal("it is None. Give it a value.")
    if kind_of(value) != "f":
        raise refusal("it holds whole numbers. If it is no size or label, make it a float.")
    found: set[tuple[int, ...] | None]
    users_prepare = Prepares in pair.policy.capabilities and not pair.policy.is_built_in
    if player.is_built_in and not users_prepare:
        own = jax.tree.leaves_with_path({0: prepared, 1: pair.adversary})
        wanted = f"[{int(role == 'adversary')}].held.{'.'.join(path)}"
        found = {(i,) for i, (keys, _) in enumerate(own) if jax.tree_util.keystr(keys) == wanted}
    else:
        found = {_changed_leaves(pair._replace(**{role: v.player}), role, path) for v in variants}
    if found <= {None}:
        raise refusal("it is static. To see what it does, make it an axis.")
    (places, *others) = found
    if others or places is None or len(places) != 1:
        raise refusal(
            "a constructor or prepare computes with it, before anything is traced. Compute that in "
            "init instead, or use jax.grad of simulate."
        )
    return places[0]


def _changed_leaves(pair: _Pair, role: str, path: Path) -> tuple[int, ...] | None:
    """The indices of the leaves that change with the field, or None if static data changes.

    A user's constructor or `prepare` may derive one leaf from another, and the derivative with
    respect to a single leaf would then be incomplete. The result is empty if a changed leaf does
    not equal the field, or if the field cannot be perturbed.
    """
    if (other := next(pair.perturbed(role, path), None)) is None:
        return ()
    (structure, before), (moved_structure, after) = pair.as_played(), other.as_played()
    if structure != moved_structure:
        return None
    value = field_at(getattr(other, role).given, path)
    places = [i for i, x in enumerate(after) if not np.array_equal(x, before[i], equal_nan=True)]
    return tuple(places) if all(np.array_equal(after[i], value) for i in places) else ()
