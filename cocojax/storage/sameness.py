"""Deciding whether a stored description and the current one are of the same experiment."""

import functools
import importlib.metadata
import re
import sys
from collections.abc import Iterable, Mapping
from typing import NamedTuple, cast

import jax

from cocojax.identity.code import Code
from cocojax.identity.digest import digest_of
from cocojax.runtime.configuration import default_platform
from cocojax.storage.description import Description, Setting, described
from cocojax.version import __version__

# A description's keys for JAX's settings, and for the traces of users' code.
DETAILS, TRACES = "(details)", "(traces)"

# JAX's settings that change a run's numbers, with their defaults. A description records only the
# settings that differ from these, so adding a line leaves existing descriptions as they are.
NUMERIC_SETTINGS = {
    # Random draws.
    "jax_default_prng_impl": "threefry2x32",
    "jax_threefry_partitionable": True,
    "jax_random_seed_offset": 0,
    "jax_high_dynamic_range_gumbel": False,
    "jax_random_normal_mode": "low",
    "jax_legacy_random_uniform": True,
    # Arithmetic, and the lowering of special functions.
    "jax_accurate_erf_inv": True,
    "jax_accurate_default_erfc": True,
    "jax_accurate_logistic": False,
    "jax_use_hlo_logistic_lowering": None,
    "jax_tanh_sech_jvp": False,
    "jax_cpu_flush_subnormals": True,
}
# These libraries' classes count as users' code, so their source is part of a description.
_NETWORK_LIBRARIES = ("equinox", "flax")
# Versions of JAX wrap the same function in different ones of these, so comparisons ignore them.
_WRAPPERS = ("PjitFunction", "custom_jvp", "custom_vjp")
_NO_TRACES: Setting = {"software": {}, "digests": {}, "incomplete": []}


class Traced(NamedTuple):
    """A digest of what a player with a user's code computes, over all its runs and parameters.

    Attributes:
        is_complete: False if part of the code, such as a callback, could not be traced.
    """

    digest: str
    is_complete: bool

    @classmethod
    def of(cls, code: Code, player: object) -> "Traced":
        """Combine the digest of `code` with digests of the leaves of the pytree `player`."""
        leaves = map(digest_of, jax.tree.leaves(player))
        return cls(digest_of(digest_of(code.digest, *leaves)), code.is_complete)


class Sameness(NamedTuple):
    """The result of comparing two descriptions. Both fields are None if they are the same.

    Attributes:
        change: The first difference, in words.
        doubt: If no difference was found, why they still cannot be shown to be the same.
    """

    change: str | None = None
    doubt: str | None = None


def unusual_settings() -> dict[str, object]:
    """The current values of the `NUMERIC_SETTINGS` that are not at their defaults."""
    values = NUMERIC_SETTINGS | jax.config.values
    return {name: values[name] for name, usual in NUMERIC_SETTINGS.items() if values[name] != usual}


def identity(setting: Mapping[str, object]) -> Setting:
    """Describe `setting` with digests, and add JAX's `unusual_settings`."""
    return described(setting, digests=True) | {DETAILS: unusual_settings()}


def with_traces(description: Setting, players: Mapping[str, Traced]) -> Setting:
    """Add the traces of users' players to a description, with the versions that traced them.

    `players` is keyed by each player's path in the description, such as "policies › mine".
    """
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


def sameness(stored: Setting, current: Setting) -> Sameness:
    """Compare two descriptions: values directly, and users' code by the digests of its traces.

    Other versions of the software may trace the same code differently. Unequal traces are then only
    a doubt, though a change in the source is still a change.
    """
    then, now = (each.get(TRACES, _NO_TRACES) for each in (stored, current))
    upgrades = {
        name: f"{name} {then['software'][name]} (now {version})"
        for name, version in now["software"].items()
        if then["software"].get(name, version) != version
    }
    players = now["digests"] | then["digests"]
    differing = [name for name in players if then["digests"].get(name) != now["digests"].get(name)]
    traces_match = players and not differing and not now["incomplete"]
    sources = not traces_match and upgrades.keys().isdisjoint(_NETWORK_LIBRARIES)
    settings = DETAILS in stored.get("horizons", [stored])[0]
    path = _difference(_compared(stored, settings, sources), _compared(current, settings, sources))
    if path is not None:
        return Sameness(change=_in_words(path))
    if differing and upgrades:
        return _doubt(differing, f"it was written with {', '.join(upgrades.values())}")
    if differing and TRACES in stored:
        return Sameness(change=f"a value or a helper that is read by {differing[0]}")
    if differing:
        return _doubt(differing, "it is from cocojax 0.1.0, which kept no trace of your code")
    if now["incomplete"]:
        return _doubt(now["incomplete"], "part of its code, such as a callback, cannot be traced")
    if not settings and (unusual := current.get("horizons", [current])[0].get(DETAILS)):
        return _doubt(unusual, "it is from a release that did not record JAX's random settings")
    return Sameness()


def _doubt(names: Iterable[str], reason: str) -> Sameness:
    return Sameness(doubt=f"whether {' or '.join(names)} has changed: {reason}")


def _compared(description: Description, jax_settings: bool, sources: bool) -> Description:
    """The part of a description to compare.

    Traces are always dropped. JAX's settings are kept if `jax_settings`, and digests of source code
    if `sources`.
    """
    if not _is_nested(description):
        return description
    inner = functools.partial(_compared, jax_settings=jax_settings, sources=sources)
    if not isinstance(description, dict):
        return list(map(inner, cast(list[Description], description)))
    kept = {key: inner(item) for key, item in description.items() if key not in (DETAILS, TRACES)}
    if "class" in kept and not sources and re.fullmatch("[0-9a-f]{64}", str(kept.get("code"))):
        del kept["code"]
    if kept.keys() - {"code"} == {"class", "function"} and kept["class"] in _WRAPPERS:
        return kept["function"]
    # Version 2 kept more under this key, which a trace now covers.
    details = description.get(DETAILS, {}) if jax_settings else {}
    return kept | {name: value for name, value in details.items() if name in NUMERIC_SETTINGS}


def _difference(stored: Description, current: Description) -> list[str] | None:
    """The keys that lead to the first difference between two descriptions, or None if equal."""
    if not _is_nested(stored):
        return None if stored == current else []
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        paths = (_difference(*pair) for pair in zip(stored, current, strict=True))
        return next((path for path in paths if path is not None), None)
    if not (isinstance(stored, dict) and isinstance(current, dict)):
        return []
    for key in stored | current:
        if (path := _difference(stored.get(key), current.get(key))) is not None:
            return [key, *path]
    return None if list(stored) == list(current) else ["their order"]


def _is_nested(description: Description) -> bool:
    """Whether it is a dict, or a list with a list or a dict in it. A row of numbers is not."""
    if isinstance(description, list):
        return not {list, dict}.isdisjoint(map(type, description))
    return isinstance(description, dict)


def _in_words(path: list[str]) -> str:
    prefixes = {"sha256": "the data of ", "code": "the code of "}
    if path and path[-1] in prefixes:
        return prefixes[path[-1]] + " › ".join(path[:-1])
    return " › ".join(path) or "a horizon"
