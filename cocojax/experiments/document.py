"""From the text of an experiment file to its tables."""

import re
import tomllib
from pathlib import Path
from typing import Any

from cocojax.core.errors import InputError

_MOST_LEVELS = 32
_KEY = r"""[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'"""
# tomllib's time and memory grow with the square of a dotted key's length.
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+(?:{_KEY})[ \t]*+){{{_MOST_LEVELS}}}")


def parsed(text: str, path: Path) -> dict[str, Any]:
    """The document, which is shallow enough for any function to recurse through."""
    too_deep = InputError(
        f"{path} nests lists or tables more than {_MOST_LEVELS} deep. Look for a bracket or a part "
        "of a key that is repeated by mistake."
    )
    if _DEEP_KEY.search(text):
        raise too_deep
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text goes in quotes, and a Windows path in "
            "single quotes."
        ) from None
    level: list[Any] = [document]
    for _ in range(_MOST_LEVELS + 1):
        held = (x for each in level for x in (each.values() if isinstance(each, dict) else each))
        level = [x for x in held if isinstance(x, dict | list)]
    if level:
        raise too_deep
    return document
