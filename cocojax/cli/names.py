"""Classes by their names on the command line."""

import re
from types import ModuleType

from cocojax import adversaries, policies
from cocojax.errors import InputError, suggest


def kebab_case(name: str) -> str:
    """
    >>> kebab_case("SinhaVaze2024"), kebab_case("SmoothOGD")
    ('sinha-vaze-2024', 'smooth-ogd')
    """
    return re.sub(r"(?<=[a-z])(?=[A-Z0-9])", "-", name).lower()


def _classes(module: ModuleType) -> dict[str, type]:
    members = {kebab_case(name): getattr(module, name) for name in module.__all__}
    return {name: member for name, member in members.items() if isinstance(member, type)}


POLICIES, ADVERSARIES = _classes(policies), _classes(adversaries)


def policy_name(typed: str) -> str:
    """The key in `POLICIES` that was meant, whatever the case and hyphens."""
    for name in POLICIES:
        if name.replace("-", "") == re.sub("[-_]", "", typed.lower()):
            return name
    raise InputError(f"There is no policy {typed!r}. {suggest(typed, POLICIES)}")
