"""Extending a study: checking that a sweep keeps every stored run, and finding each its place."""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from cocojax.storage.chunks import BOX_BYTES, slabs
from cocojax.storage.description import Setting
from cocojax.storage.netcdf_reading import ResultFile, reading
from cocojax.storage.sameness import TRACES, Sameness, Traced, sameness, with_traces
from cocojax.sweeps.grid.layout import ROLES, Layout
from cocojax.sweeps.store.manifest import Manifest
from cocojax.sweeps.store.matching import Matcher, NoExtension
from cocojax.sweeps.store.pieces import Piece, carried_name
from cocojax.sweeps.store.results import Results
from cocojax.sweeps.store.stored_layout import SIDES, stored_layout
from cocojax.sweeps.store.stored_result import as_swept, horizons_of

# By a horizon's position, some variants of its policies and some of its adversaries.
Selection = Mapping[int, Sequence[np.ndarray]]
_MAY_GROW = ("horizon", "seeds", "beta", "axes", "samples", TRACES)


class Request(NamedTuple):
    """What a sweep asks of a folder.

    Attributes:
        parts: The results that are wanted at each horizon.
        traced: What the users' players compute, in only those variants.
        replaces_policies: Whether a stored policy that is gone, or may have changed, is dropped.
    """

    experiment: Setting
    parts: Sequence[Results]
    traced: Callable[[Selection], dict[str, Traced]]
    extends: bool
    replaces_policies: bool
    disk_bytes: int

    @property
    def layouts(self) -> list[Layout]:
        return [part.grid.layout for part in self.parts]


class _Move(NamedTuple):
    """Where the runs of one stored horizon go.

    Attributes:
        places: The new number of each variant of a policy, each of an adversary, and each seed. It
            is −1 for a policy that is dropped.
    """

    stored: Layout
    part: int
    places: list[np.ndarray]

    def runs(self, old: Sequence[np.ndarray], layout: Layout) -> np.ndarray:
        """Their new numbers, which are negative if they are dropped."""
        policy, adversary, seed = (new[x] for new, x in zip(self.places, old, strict=True))
        return (policy * layout.counts[1] + adversary) * layout.counts[2] + seed


class Extension:
    """From a stored study, with its `result` if it is finished, to the one that is requested.

    Attributes:
        doubt: Why the stored players cannot be shown to be today's, if they cannot.

    Raises:
        NoExtension: If a stored run has no place in it, or would now be another.
    """

    def __init__(self, held: Manifest, result: Path | None, request: Request) -> None:
        self._held, self._result, self._request = held, result, request
        self._stored = _parts(held.experiment)
        for role, key in SIDES.items():
            gone = [
                name for name in self._stored[0][key] if name not in request.layouts[0].paths[role]
            ]
            if gone and not (role == "policy" and request.replaces_policies and held.layout):
                raise NoExtension(f"it lacks the {role} {gone[0]!r}")
        self._targets = list(map(self._horizon_of, self._stored))
        policies = list(self._stored[0]["policies"])
        self._moves = list(map(self._move, range(len(self._stored))))
        self._traced = request.traced({move.part: move.places[:2] for move in self._moves})
        if request.replaces_policies:
            policies = [name for name in policies if self._is_unchanged(name)]
            for move in self._moves:
                for name in move.stored.paths["policy"].keys() - policies:
                    move.places[0][move.stored.variants_of("policy", name)] = -1
        change, self.doubt = self._compared(policies)
        if change:
            raise NoExtension(f"{change.replace('horizons › ', '')} has changed")

    def pieces(self, stored: Iterable[Piece], fingerprint: str) -> Iterator[Piece]:
        """The runs that are kept, renumbered: from the result, or else from the `stored` pieces."""
        for piece in stored if self._result is None else self._of_result(self._result):
            move = self._moves[piece.part]
            results = self._request.parts[move.part]
            runs = move.runs(np.unravel_index(piece.runs, move.stored.counts), results.grid.layout)
            if (kept := runs >= 0).any():
                variables = results.fitted({n: x[kept] for n, x in piece.variables.items()})
                name = carried_name(move.part, runs[kept], fingerprint)
                yield piece._replace(name=name, runs=runs[kept], variables=variables)

    def _of_result(self, path: Path) -> Iterator[Piece]:
        with ResultFile(path) as file:
            parts = [self._request.parts[move.part] for move in self._moves]
            stored = self._moves[0].stored, horizons_of(self._held.experiment), parts
            whole = as_swept(file.dataset, *stored, self._held.checksums_for(file.stamp))
            whole = whole.drop_vars([name for name in whole if not parts[0].has(name)])
            maker = {key: whole.attrs.get(key, "unrecorded") for key in ("versions", "device")}
            kernels = json.loads(whole.attrs.get("kernels", "{}"))
            for number, move in enumerate(self._moves):
                part = whole.isel(horizon=number) if "horizon" in whole.dims else whole
                part = self._request.parts[move.part].at_its_rounds(part)
                for name, runs, variables in _runs_in(part, move.stored, path):
                    kernel = kernels.get(name, "unrecorded")
                    yield Piece(f"done-{number}", runs, variables, kernel, maker)

    def _horizon_of(self, stored: Setting) -> int:
        """The position of that horizon among the requested ones."""
        for number, ours in enumerate(_parts(self._request.experiment)):
            given = self._request.parts[number].grid.given["adversary"]
            theirs = [one for name, one in given.items() if str(name) in stored["adversaries"]]
            own = [getattr(adversary, "horizon", None) for adversary in theirs]
            if all((stored["horizon"] or T) == (ours["horizon"] or T) for T in own):
                return number
        horizon = stored["horizon"] or "that its adversaries have"
        raise NoExtension(f"it lacks the horizon {horizon}")

    def _move(self, number: int) -> _Move:
        grid, record = self._request.parts[self._targets[number]].grid, self._held.layout
        with contextlib.ExitStack() as files:
            lists = [record["lists"] if record else {}, grid.layout.labels]
            lists += [files.enter_context(ResultFile(self._result)).dataset] if self._result else []
            paths = record["paths"][number] if record else None
            stored = stored_layout(self._stored[number], paths, grid.given, lists)
        if stored is None:
            raise NoExtension(
                "that one is unfinished, and has only a digest of one of its long lists. Finish it "
                "first, or put the new values after the old"
            )
        matcher = Matcher(stored, grid.layout)
        places = []
        for role, count in zip(ROLES, stored.counts, strict=False):
            places.append(np.full(count, -1))
            for name, player in grid.given[role].items():
                if str(name) in stored.paths[role]:
                    lenient = role == "policy" and self._request.replaces_policies
                    variants = matcher.variants(role, str(name), player, lenient)
                    places[-1][stored.variants_of(role, str(name))] = variants
        return _Move(stored, self._targets[number], [*places, matcher.positions("seed")])

    def _is_unchanged(self, policy: str) -> bool:
        firsts = (
            move.places[0][move.stored.variants_of("policy", policy).start] for move in self._moves
        )
        return min(firsts) >= 0 and self._compared([policy]) == Sameness()

    def _compared(self, policies: list[str]) -> Sameness:
        """The two descriptions, in what they say of those policies and the stored adversaries."""
        names = {"policies": policies, "adversaries": list(self._stored[0]["adversaries"])}

        def narrowed(parts: Iterable[Setting]) -> Setting:
            return {
                "horizons": [
                    {key: item for key, item in part.items() if key not in _MAY_GROW}
                    | {key: {name: part[key][name] for name in own} for key, own in names.items()}
                    for part in parts
                ]
            }

        requested = _parts(self._request.experiment)
        stored, ours = narrowed(self._stored), narrowed(requested[n] for n in self._targets)
        places = {f"{key} › {name}" for key, own in names.items() for name in own}
        if traces := self._held.experiment.get(TRACES):
            digests = {place: x for place, x in traces["digests"].items() if place in places}
            stored[TRACES] = traces | {"digests": digests}
        return sameness(
            stored, with_traces(ours, {p: x for p, x in self._traced.items() if p in places})
        )


def _parts(experiment: Setting) -> list[Setting]:
    return experiment.get("horizons", [experiment])


def _runs_in(
    results: xr.Dataset, layout: Layout, path: Path
) -> Iterator[tuple[str, np.ndarray, dict[str, np.ndarray]]]:
    """A stored Dataset's runs, a few of one policy at a time: its name, their numbers and rows."""
    sizes, dims = layout.sizes, list(layout.sizes)
    shape = tuple(sizes.values())
    variants = [np.broadcast_to(layout.variants(role), shape) for role in ROLES]
    variants += [
        np.broadcast_to(
            np.arange(sizes["seed"]).reshape([-1 if d == "seed" else 1 for d in dims]), shape
        )
    ]
    most = max(1, BOX_BYTES * results.cost.size // sum(x.nbytes for x in results.values()))
    moved = {dim for name in layout.paths["adversary"] for dim in layout.moving("adversary", name)}
    for position, name in enumerate(layout.paths["policy"]):
        played = {"adversary", "seed", *moved, *layout.moving("policy", name)}
        for _, *rest in slabs([size if dim in played else 1 for dim, size in sizes.items()], most):
            box = (slice(position, position + 1), *rest)
            cells = np.ravel_multi_index([each[box] for each in variants], layout.counts)
            runs, firsts = np.unique(cells, return_index=True)
            chosen = results.isel(dict(zip(dims, box, strict=True)))
            with reading(path):
                tables = {str(n): x.values for n, x in chosen.items()}
            rows = {
                n: x.reshape(cells.size, *x.shape[len(dims) :])[firsts] for n, x in tables.items()
            }
            yield name, runs, rows
