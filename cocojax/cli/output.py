"""The folder that a command writes to."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cocojax.core.errors import InputError


def make_writable(folder: Path) -> None:
    """Fail before the work is done, not after."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def save_figure(figure: Any, path: Path) -> Path:
    """In the format that the suffix names."""
    with writing(path):
        figure.savefig(path, dpi=150)
    return path


@contextlib.contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Turn a failure to write there into a message."""
    try:
        yield path
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror}. Give --out another folder."
        ) from None
