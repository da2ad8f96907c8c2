"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from cocojax.errors import InputError

UNFINISHED = ".unfinished"


@contextlib.contextmanager
def replacing(path: Path, remedy: str) -> Iterator[Path]:
    """A new file to write, which replaces `path` only once all of it is on the disk."""
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}{UNFINISHED}")
    try:
        scratch.touch(exist_ok=False)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_atomically(path: Path, content: bytes | memoryview, remedy: str) -> None:
    with replacing(path, remedy) as scratch:
        scratch.write_bytes(content)


def check_disk(path: Path, needed: int, what: str, remedy: str) -> None:
    """Raise unless so many bytes are free where `path` is, or would be."""
    there = next(place for place in (path.absolute(), *path.absolute().parents) if place.exists())
    if needed > (free := shutil.disk_usage(there).free):
        raise InputError(
            f"{what} needs {needed / 1e9:.3g} GB of disk, and {free / 1e9:.3g} GB are free at "
            f"{path}. {remedy}"
        )
