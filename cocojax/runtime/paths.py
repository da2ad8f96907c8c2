"""What a path that a user gives means, to every function."""

import os
from pathlib import Path


def user_path(given: str | os.PathLike[str]) -> Path:
    """A leading ~ is a home folder. Unlike in `Path.expanduser`, ~draft.csv may be just a name."""
    return Path(os.path.expanduser(given))
