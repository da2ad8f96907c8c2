"""A player's variants, held as columns of values where that is known to be the same thing."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from cocojax.adversaries.replay import Replay
from cocojax.core.pytree import is_concrete
from cocojax.engine.players import Player, ResolvedAdversary
from cocojax.identity.structure import same_values
from cocojax.protocols import Problem
from cocojax.sweeps.grid.fields import Path, field_at, replace_field

# So many are built one by one sooner than they are shown to be alike.
_FEW = 256
# These constants of a problem decide only whether a policy accepts it, and the extremes show that.
_MAY_VARY = ["cost_range", "max_violation", "lipschitz", "lipschitz_parts"]
_MAY_VARY += ["smoothness", "smoothness_parts"]


class Family(NamedTuple, Generic[Player]):
    """Consecutive variants of a named player, which differ only in some single numbers.

    Attributes:
        player: The first of them.
        indices: Their places among all the variants of their side.
        swept: The leaves that axes set, as `jax.tree_util.keystr` gives their paths.
        columns: If there are several, each variant's value of those leaves.
        extremes: If there are several, those at which something is least or greatest.
    """

    player: Player
    name: str
    indices: range
    swept: tuple[str, ...] = ()
    columns: Mapping[str, np.ndarray] = {}
    extremes: tuple[int, ...] = ()

    def member(self, row: int) -> Player:
        return self.holding({path: column[row].item() for path, column in self.columns.items()})

    def holding(self, values: Mapping[str, object]) -> Player:
        """The player with those leaves, which its constructor is known only to store."""

        def value(path: jax.tree_util.KeyPath, leaf: object) -> object:
            return values.get(jax.tree_util.keystr(path), leaf)

        return jax.tree.map_with_path(value, self.player) if values else self.player

    def representatives(self) -> list[Player]:
        """The variants on which a check must be made."""
        return list(map(self.member, self.extremes or [0]))

    def measured(self, measure: Callable[[Player], tuple[Any, ...]]) -> list[np.ndarray]:
        """Each of its results for every variant: all at once, if it takes arrays."""
        if self.columns:
            with contextlib.suppress(Exception):  # A user's code may object in any way.
                together = measure(self.holding(self.columns))
                found = [np.broadcast_to(x, len(self.indices)) for x in together]
                for row in self.extremes:
                    np.testing.assert_equal([x[row] for x in found], measure(self.member(row)))
                return found
        each = (measure(self.member(row)) for row in range(len(self.indices)))
        return list(map(np.array, zip(*each, strict=True)))


def families(
    player: Player,
    name: str,
    indices: range,
    values: Mapping[Path, np.ndarray],
    telling_rows: Callable[[Family[Player]], Iterable[int] | None],
) -> Iterator[Family[Player]]:
    """The variants that have those values: as one family if they can be, and else one each.

    `telling_rows` gives further variants to check, or None if each must be checked.
    """
    swept = tuple(".".join((".held", *path)) for path in values)

    def built(row: int) -> Player:
        return _with(player, {path: column[row].item() for path, column in values.items()})

    if len(indices) > _FEW:
        rows = _extremes(values.values())
        first = Family(built(0), name, indices, swept, extremes=rows)
        together = None
        with contextlib.suppress(Exception):  # A constructor may object to arrays in any way.
            family = first._replace(columns=_columns(player, values, {r: built(r) for r in rows}))
            if family.columns and (more := telling_rows(family)) is not None:
                together = family._replace(extremes=tuple(sorted({*rows, *more})))
        if together:
            yield together
            return
    for row in range(len(indices)):
        yield Family(built(row), name, indices[row : row + 1], swept)


def problems_extremes(
    family: Family[ResolvedAdversary], horizon: int | None, rescale: bool
) -> tuple[int, ...] | None:
    """The variants whose problems have the extreme constants, or None if more than those differ."""
    if isinstance(family.player.given, Replay):  # Each has its own search for slack.
        return None

    def rest(problem: Problem) -> Problem:
        return dataclasses.replace(problem, **dict.fromkeys(_MAY_VARY))  # type: ignore[arg-type]

    problems = [each.problem(horizon, rescale) for each in family.representatives()]
    if not all(same_values(rest(problems[0]), rest(other)) for other in problems):
        return None

    def constants(values: Mapping[str, object]) -> list[jax.Array] | None:
        problem = family.holding(values).problem(horizon, rescale)
        varied = jax.tree.leaves([getattr(problem, name) for name in _MAY_VARY])
        return varied if is_concrete(rest(problem)) else None

    found = jax.vmap(constants)(family.columns)
    return None if found is None else _extremes(map(np.asarray, found))


def _with(player: Any, values: Mapping[Path, object]) -> Any:
    variant = player.given
    for path, value in values.items():
        variant = replace_field(variant, path, value)
    return player.holding(variant) if values else player


def _extremes(columns: Iterable[np.ndarray]) -> tuple[int, ...]:
    return tuple(sorted({0, *(int(row) for x in columns for row in (x.argmin(), x.argmax()))}))


def _columns(
    player: Any,
    values: Mapping[Path, np.ndarray],
    built: Mapping[int, Any],
) -> dict[str, np.ndarray]:
    """The values by their leaves, if the constructor accepts them all at once and only stores them.

    It is held to the variants that were `built` singly.
    """
    given = {
        path: column.astype(type(field_at(built[0].given, path))) for path, column in values.items()
    }
    leaves, structure = jax.tree.flatten_with_path(_with(player, given))
    singles: dict[int, Any] = {row: jax.tree.flatten(variant) for row, variant in built.items()}
    if any(theirs != structure for _, theirs in singles.values()):
        return {}
    columns = {}
    for place, (path, leaf) in enumerate(leaves):
        theirs = {row: own[place] for row, (own, _) in singles.items()}
        if all(x is leaf or np.array_equal(x, leaf) for x in theirs.values()):
            continue
        is_given = any(np.array_equal(leaf, column) for column in given.values())
        if not (
            is_given and all(type(x) in (int, float) and x == leaf[r] for r, x in theirs.items())
        ):
            return {}
        columns[jax.tree_util.keystr(path)] = np.asarray(leaf)
    return columns if len(columns) == len(values) else {}
