"""Classes by their names on the command line and in experiment files."""

import re
from collections.abc import Iterable
from types import ModuleType

from cocojax import adversaries, domains, functions, policies
from cocojax.core.errors import InputError, suggest


def kebab_case(name: str) -> str:
    """
    >>> kebab_case("SinhaVaze2024"), kebab_case("SmoothOGD")
    ('sinha-vaze-2024', 'smooth-ogd')
    """
    return re.sub(r"(?<=[a-z])(?=[A-Z0-9])|(?<=[0-9])(?=[A-Z])", "-", name).lower()


def _classes(module: ModuleType) -> dict[str, type]:
    members = {kebab_case(name): getattr(module, name) for name in module.__all__}
    return {name: member for name, member in members.items() if isinstance(member, type)}


POLICIES, ADVERSARIES = _classes(policies), _classes(adversaries)
# The other two need code.
DOMAINS = {name: kind for name, kind in _classes(domains).items() if name != "convex-set"}
FUNCTIONS = {name: kind for name, kind in _classes(functions).items() if name != "custom"}


def known_name(typed: str, known: Iterable[str], kind: str) -> str:
    """The known name that was meant, whatever the case and hyphens."""
    for name in known:
        if name.replace("-", "") == re.sub("[-_]", "", typed.lower()):
            return name
    raise InputError(f"There is no {kind} {typed!r}. {suggest(typed, known)}")
