"""What cocojax raises and warns with."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An argument or a file cannot be used. The message gives the cause and the remedy."""


class FormatTooNew(InputError):
    """A file is from a later release."""

    def __init__(self, path: object, version: object, known: int) -> None:
        super().__init__(
            f"{path} has format version {version}, but this release reads up to {known}. "
            "Upgrade cocojax."
        )
        self._arguments = path, version, known

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), self._arguments, vars(self)


class HostLost(RuntimeError):
    """A sweep over several hosts cannot go on."""


class ConformanceError(AssertionError):
    """A policy breaks one of the rules that `check_conformance` tests."""


class RunWarning(UserWarning):
    """The work goes on, but may not be what was meant: a status that is not OK, say."""


def suggest(name: str, known: Iterable[str]) -> str:
    """The sentence that follows "unknown name": the nearest known name, then all of them."""
    names = sorted(set(known))
    nearest = difflib.get_close_matches(name, names, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(names) or '(none)'}."
