"""Replaying a few stored runs, when it is uncertain whether a player still computes the same."""

import collections
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from cocojax.core.pytree import working_dtype
from cocojax.sweeps.grid.layout import Layout
from cocojax.sweeps.store.pieces import Piece

_RUNS_OF_EACH_PAIR = 4
# Relative to the largest value in the same units. Reordering a sum changes it by less than this.
_TOLERANCE = {"float32": 1e-4, "float64": 1e-6}
_IN_ONE_UNIT = (("cost", "regret"), ("ccv", "signed_violation"))

# Each run's results, keyed by its horizon's index and its number.
Runs = dict[tuple[int, int], dict[str, np.ndarray]]


def sample(
    pieces: Iterable[Piece], layouts: Sequence[Layout], in_doubt: Callable[[str, str], bool]
) -> Runs:
    """Choose up to 4 evenly spaced runs at each horizon, for each pair of players `in_doubt`."""
    candidates: dict[tuple[int, str, str], Runs] = collections.defaultdict(dict)
    for piece in pieces:
        layout = layouts[piece.part]
        for rows, place in layout.places(piece.runs):
            pairs = place["policy"] * layout.sizes["adversary"] + place["adversary"]
            for pair in np.unique(pairs):
                policy, adversary = divmod(pair, layout.sizes["adversary"])
                names = (
                    str(layout.labels["policy"][policy]),
                    str(layout.labels["adversary"][adversary]),
                )
                if in_doubt(*names):
                    candidates[piece.part, *names] |= runs_in(
                        piece, _evenly_spaced(rows[pairs == pair])
                    )
    return {key: runs[key] for runs in candidates.values() for key in _evenly_spaced(sorted(runs))}


def runs_in(piece: Piece, rows: Iterable[int]) -> Runs:
    return {
        (piece.part, int(piece.runs[row])): {n: x[row].copy() for n, x in piece.variables.items()}
        for row in rows
    }


def disagreement(stored: Runs, replayed: Runs, layouts: Sequence[Layout]) -> str | None:
    """Describe the first score, curve or trace that differs by more than rounding, if any."""
    tolerance = _TOLERANCE[str(working_dtype())]
    for (part, run), then in stored.items():
        now = replayed[part, run]
        for names in _compared(then.keys() & now.keys()):
            pairs = {name: _common_part(then[name], now[name]) for name in names}
            sizes = (
                np.abs(x[np.isfinite(x)]).max(initial=0) for pair in pairs.values() for x in pair
            )
            allowed = tolerance * max(sizes)
            for name, (old, new) in pairs.items():
                gaps = (np.nan_to_num(x.get("comparator_gap", 0)) for x in (then, now))
                slack = allowed + sum(gaps) * name.startswith("regret")
                if (differs := ~np.isclose(old, new, 0, slack, equal_nan=True)).any():
                    (policy,) = layouts[part].names_in(np.array([run]))
                    was, has = old[differs][0], new[differs][0]
                    return f"{policy} had a {name} of {was:.6g}, and now has {has:.6g}"
    return None


def _compared(names: set[str]) -> Iterator[list[str]]:
    """Groups of variables that have the same units."""
    for scores in _IN_ONE_UNIT:
        yield [x for score in scores for x in (score, f"{score}_curve") if x in names]
    yield from ([name] for name in sorted(names) if name.startswith("trace"))


def _common_part(*arrays: np.ndarray) -> list[np.ndarray]:
    """Trim arrays to their common shape, since one may be padded for another policy's trace."""
    arrays = tuple(map(np.atleast_1d, arrays))
    return [
        x[*(slice(min(sizes)) for sizes in zip(*(y.shape for y in arrays), strict=True))]
        for x in arrays
    ]


def _evenly_spaced(items: Sequence[int] | Sequence[tuple[int, int]] | np.ndarray) -> list:
    places = np.linspace(0, len(items) - 1, min(len(items), _RUNS_OF_EACH_PAIR))
    return [items[place] for place in places.round().astype(int)]
