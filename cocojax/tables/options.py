"""What a user may say about a table, where the file itself leaves a doubt."""

import dataclasses
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from cocojax.core.errors import InputError, suggest
from cocojax.core.validation import checked_count

Column = str | int

WHITESPACE = " "
_DELIMITER_NAMES = {"tab": "\t", r"\t": "\t", "space": WHITESPACE}
_COLUMN_LISTS = ("labels", "drop", "columns")


@dataclasses.dataclass(frozen=True)
class ReadingOptions:
    """The options of `read_table`. None leaves the choice to the reader."""

    header: bool | None = None
    skip: int | None = None
    labels: tuple[Column, ...] | None = None
    drop: tuple[Column, ...] | None = None
    columns: tuple[Column, ...] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    footer: int | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadingOptions":
        checked = {}
        for name, value in given.items():
            if name not in OPTION_NAMES:
                raise InputError(f"There is no option {name!r}. {suggest(name, OPTION_NAMES)}")
            if value is not None and not (isinstance(value, str) and value == "auto"):
                checked[name] = _checked(name, value)
        return cls(**checked)

    @classmethod
    def pair(cls, given: Mapping[str, Any]) -> list["ReadingOptions"]:
        """For two files. An option that takes one value may have one for each."""
        pairs = {
            name: value
            for name, value in given.items()
            if isinstance(value, list | tuple) and name not in _COLUMN_LISTS
        }
        for name, values in pairs.items():
            if len(values) not in (1, 2):
                raise InputError(f"{name} takes one value, or one for each file, not {values!r}.")
        return [cls.of({**given, **{n: v[side] for n, v in pairs.items()}}) for side in (0, -1)]


OPTION_NAMES = tuple(field.name for field in dataclasses.fields(ReadingOptions))


def spelled(name: str, value: Any) -> str:
    """An option as the command line and as Python take it.

    >>> spelled("decimal", ","), spelled("header", False)
    ("--decimal , (decimal=',')", '--header no (header=False)')
    >>> print(spelled("drop", "ring road"))
    --drop 'ring road' (drop='ring road')
    """
    typed = ("yes" if value else "no") if isinstance(value, bool) else value
    typed = shlex.join(map(str, typed if isinstance(typed, list) else [typed])) or "none"
    return f"--{name} {typed} ({name}={value!r})"


def _checked(name: str, value: Any) -> Any:
    if name in _COLUMN_LISTS:
        several = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
        listed = tuple(value) if several else (value,)
        return tuple(
            c if isinstance(c, str) else checked_count(f"A column in {name}", c) for c in listed
        )
    if name in ("skip", "footer"):
        return checked_count(name, value, least=0)
    if name == "header":
        wanted, fits = "true or false", isinstance(value, bool)
    elif name == "decimal":
        wanted, fits = "'.' or ','", value in (".", ",")
    elif name == "delimiter":
        value = _DELIMITER_NAMES.get(str(value), value)
        fits = isinstance(value, str) and len(value.encode()) == 1 and value not in '"\r\n.+-'
        fits = fits and not value.isalnum()
        wanted = "one character such as ';', or 'tab' or 'space'"
    else:
        wanted, fits = "a name", isinstance(value, str)
    if not fits:
        raise InputError(f"{name} must be {wanted}, but is {value!r}.")
    return value
