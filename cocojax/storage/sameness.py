"""Whether a stored description and today's are of the same experiment."""

import functools
import importlib.metadata
import re
import sys
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax

from cocojax.identity.code import Code
from cocojax.identity.digest import digest_of
from cocojax.runtime.configuration import default_platform
from cocojax.storage.description import Description, Setting, described
from cocojax.version import __version__

# Keys that a description has beside the experiment's arguments.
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
# Their classes' source is part of a description.
_NETWORK_LIBRARIES = ("equinox", "flax")
# Which of these JAX puts around one of its functions differs between its versions.
_WRAPPERS = ("PjitFunction", "custom_jvp", "custom_vjp")
_NO_TRACES: Setting = {"software": {}, "digests": {}, "incomplete": []}


class Traced(NamedTuple):
    """What a player with a user's code computes: in all its runs, and with all its numbers."""

    digest: str
    is_complete: bool

    @classmethod
    def of(cls, code: Code, player: object) -> "Traced":
        """From its code, and the player as a pytree of numbers."""
        leaves = map(digest_of, jax.tree.leaves(player))
        return cls(digest_of(digest_of(code.digest, *leaves)), code.is_complete)


class Sameness(NamedTuple):
    """How two descriptions compare. If they are of the same experiment, both fields are None.

    Attributes:
        change: The first thing that differs.
        doubt: If nothing is known to differ, why they cannot be shown to be the same.
    """

    change: str | None = None
    doubt: str | None = None


def identity(setting: Mapping[str, object]) -> Setting:
    """A description with digests, and with JAX's settings that change its random numbers."""
    values = NUMERIC_SETTINGS | jax.config.values
    unusual = {name: values[name] for name, x in NUMERIC_SETTINGS.items() if values[name] != x}
    return described(setting, digests=True) | {DETAILS: unusual}


def with_traces(description: Setting, players: Mapping[str, Traced]) -> Setting:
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


def sameness(stored: Setting, ours: Setting) -> Sameness:
    """Values are compared as they are, and a user's code by its trace.

    Other software may trace the same code differently. A change in the source then still counts.
    """
    then, now = (each.get(TRACES, _NO_TRACES) for each in (stored, ours))
    upgrades = {
        name: f"{name} {then['software'][name]} (now {version})"
        for name, version in now["software"].items()
        if then["software"].get(name, version) != version
    }
    players = now["digests"] | then["digests"]
    unlike = [name for name in players if then["digests"].get(name) != now["digests"].get(name)]
    is_shown = players and not unlike and not now["incomplete"]
    sources = not is_shown and upgrades.keys().isdisjoint(_NETWORK_LIBRARIES)
    settings = DETAILS in stored.get("horizons", [stored])[0]
    path = _difference(_compared(stored, settings, sources), _compared(ours, settings, sources))
    if path is not None:
        return Sameness(change=_in_words(path))
    if unlike and upgrades:
        return _doubt(unlike, f"it was written with {', '.join(upgrades.values())}")
    if unlike and TRACES in stored:
        return Sameness(change=f"a value or a helper that is read by {unlike[0]}")
    if unlike:
        return _doubt(unlike, "it is from cocojax 0.1.0, which kept no trace of your code")
    if now["incomplete"]:
        return _doubt(now["incomplete"], "part of its code, such as a callback, cannot be traced")
    if not settings and (unusual := ours.get("horizons", [ours])[0].get(DETAILS)):
        return _doubt(unusual, "it is from a release that did not record JAX's random settings")
    return Sameness()


def _doubt(names: Iterable[str], reason: str) -> Sameness:
    return Sameness(doubt=f"whether {' or '.join(names)} has changed: {reason}")


def _compared(description: Description, jax_settings: bool, sources: bool) -> Description:
    """Without its traces, and without those of the other two parts that are not asked for."""
    inner = functools.partial(_compared, jax_settings=jax_settings, sources=sources)
    if not isinstance(description, dict):
        return list(map(inner, description)) if isinstance(description, list) else description
    kept = {key: inner(item) for key, item in description.items() if key not in (DETAILS, TRACES)}
    if "class" in kept and not sources and re.fullmatch("[0-9a-f]{64}", str(kept.get("code"))):
        del kept["code"]
    if kept.keys() - {"code"} == {"class", "function"} and kept["class"] in _WRAPPERS:
        return kept["function"]
    # Version 2 kept more under this key, which a trace now covers.
    details = description.get(DETAILS, {}) if jax_settings else {}
    return kept | {name: value for name, value in details.items() if name in NUMERIC_SETTINGS}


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
