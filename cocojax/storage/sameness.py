"""Whether a stored description and today's are of the same experiment."""

import functools
import importlib.metadata
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax

from cocojax.configuration import default_platform
from cocojax.identity.code import Code
from cocojax.identity.digest import digest_of
from cocojax.storage.description import Description, described
from cocojax.version import __version__

# Keys that a description has beside the experiment's arguments.
DETAILS, TRACES = "(details)", "(traces)"

_RANDOM_SETTINGS = {
    "jax_default_prng_impl": "threefry2x32",
    "jax_threefry_partitionable": True,
    "jax_random_seed_offset": 0,
    "jax_high_dynamic_range_gumbel": False,
}
# Their classes' source is part of a description.
_NETWORK_LIBRARIES = ("equinox", "flax")


class Traced(NamedTuple):
    """What a player with a user's code computes: in all its runs, and with all its numbers."""

    digest: str
    is_complete: bool

    @classmethod
    def of(cls, variants: Iterable[tuple[Code, object]]) -> "Traced":
        """From the code of each of its variants, and that variant as a pytree of numbers."""
        pairs = list(variants)
        # Variants share their large arrays.
        leaves = {id(leaf): leaf for _, player in pairs for leaf in jax.tree.leaves(player)}
        digests = {place: digest_of(leaf) for place, leaf in leaves.items()}
        each = {
            digest_of(code.digest, *(digests[id(leaf)] for leaf in jax.tree.leaves(player)))
            for code, player in pairs
        }
        return cls(digest_of(*sorted(each)), all(code.is_complete for code, _ in pairs))


class Sameness(NamedTuple):
    """How two descriptions compare. If they are of the same experiment, both fields are None.

    Attributes:
        change: The first thing that differs.
        doubt: If nothing is known to differ, why they cannot be shown to be the same.
    """

    change: str | None = None
    doubt: str | None = None


def identity(setting: Mapping[str, object]) -> dict[str, Any]:
    """A description with digests, and with JAX's settings that change its random numbers."""
    values = {name: getattr(jax.config, name, usual) for name, usual in _RANDOM_SETTINGS.items()}
    unusual = {name: value for name, value in values.items() if value != _RANDOM_SETTINGS[name]}
    return described(setting, digests=True) | {DETAILS: unusual}


def with_traces(description: dict[str, Any], players: Mapping[str, Traced]) -> dict[str, Any]:
    """With what its users' players compute, by their places in it, and what traced them."""
    if not players:
        return description
    libraries = ["jax", "numpy", *(name for name in _NETWORK_LIBRARIES if name in sys.modules)]
    software = {"cocojax": __version__} | {name: version_of(name) for name in libraries}
    traces = {
        "software": software | {"platform": default_platform()},
        "digests": {place: traced.digest for place, traced in players.items()},
        "incomplete": [place for place, traced in players.items() if not traced.is_complete],
    }
    return description | {TRACES: traces}


@functools.cache
def version_of(package: str) -> str:
    return importlib.metadata.version(package)


def earlier_forms(description: Any) -> list[Any]:
    """As versions 2 and 1 of the formats gave it, unless version 2 had more to say of a class."""
    second = {key: item for key, item in description.items() if key != TRACES}
    return [second, _reduced(second, random_settings=False, sources=True, wrappers=True)]


def sameness(stored: Any, ours: Any) -> Sameness:
    """Values are compared as they are, and a user's code by its trace.

    Other software may trace the same code differently. A change in the source then still counts.
    """
    has_settings = any(key == DETAILS for key, _ in _entries(stored))

    def first_difference(sources: bool) -> str | None:
        path = _difference(*(_reduced(each, has_settings, sources) for each in (stored, ours)))
        return None if path is None else _in_words(path)

    if change := first_difference(sources=False):
        return Sameness(change)
    then, now = (
        each.get(TRACES, {"software": {}, "digests": {}, "incomplete": []})
        for each in (stored, ours)
    )
    shared = [name for name in now["software"] if name in then["software"]]
    upgraded = [name for name in shared if then["software"][name] != now["software"][name]]
    places = now["digests"] | then["digests"]
    unlike = [place for place in places if then["digests"].get(place) != now["digests"].get(place)]
    if unlike and TRACES in stored and not upgraded:
        return Sameness(f"the code of {unlike[0]}, or a value that it reads,")
    is_shown = places and not (unlike or now["incomplete"])
    if not (is_shown or {*upgraded} & {*_NETWORK_LIBRARIES}) and (
        change := first_difference(sources=True)
    ):
        return Sameness(change)

    if unlike and upgraded:
        versions = (f"{n} {then['software'][n]} (now {now['software'][n]})" for n in upgraded)
        reason = f"it was written with {', '.join(versions)}"
    elif unlike:
        reason = "it is from cocojax 0.1.0, which kept no trace of your code"
    elif unlike := now["incomplete"]:
        reason = "a callback's Python code cannot be traced, nor can code that fails on an example"
    elif not has_settings:
        reason = "it is from a release that did not record JAX's random settings"
        unlike = [name for key, item in _entries(ours) if key == DETAILS for name in item]
    return Sameness(doubt=f"whether {', '.join(unlike)} changed: {reason}" if unlike else None)


def _entries(description: Description) -> Iterator[tuple[str, Any]]:
    if isinstance(description, dict):
        yield from description.items()
        description = list(description.values())
    for item in description if isinstance(description, list) else ():
        yield from _entries(item)


def _reduced(
    description: Description, random_settings: bool, sources: bool, wrappers: bool = False
) -> Description:
    """Without its traces, and without those of the other parts that are not asked for."""
    inner = functools.partial(
        _reduced, random_settings=random_settings, sources=sources, wrappers=wrappers
    )
    if not isinstance(description, dict):
        return list(map(inner, description)) if isinstance(description, list) else description
    kept = {key: inner(item) for key, item in description.items() if key not in (DETAILS, TRACES)}
    if "class" in kept and not sources and re.fullmatch("[0-9a-f]{64}", str(kept.get("code"))):
        del kept["code"]
    if not wrappers and kept.keys() - {"code"} == {"class", "function"}:
        return kept["function"]  # How JAX wraps a function differs between its versions.
    # Version 2 kept more under this key, which a trace now covers.
    details = description.get(DETAILS, {}) if random_settings else {}
    return kept | {name: value for name, value in details.items() if name in _RANDOM_SETTINGS}


def _difference(stored: Description, ours: Description) -> list[str] | None:
    """The path to the first place where two descriptions differ."""
    if isinstance(stored, list) and isinstance(ours, list) and len(stored) == len(ours):
        paths = (_difference(*pair) for pair in zip(stored, ours, strict=True))
        return next((path for path in paths if path is not None), None)
    if not (isinstance(stored, dict) and isinstance(ours, dict)):
        return None if stored == ours else []
    for key in stored | ours:
        if (path := _difference(stored.get(key), ours.get(key))) is not None:
            return [key, *path]
    return None if list(stored) == list(ours) else ["their order"]


def _in_words(path: list[str]) -> str:
    prefixes = {"sha256": "the data of ", "code": "the code of "}
    if path and path[-1] in prefixes:
        return prefixes[path[-1]] + " › ".join(path[:-1])
    return " › ".join(path) or "a horizon"
