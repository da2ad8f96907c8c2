"""Writing a file whole or not at all."""

import contextlib
import os
import secrets
from pathlib import Path

from cocojax.errors import InputError

UNFINISHED = ".unfinished"


def write_atomically(path: Path, content: bytes | memoryview, remedy: str) -> None:
    """Replace `path` only once all of `content` is on the disk."""
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}{UNFINISHED}")
    try:
        with scratch.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. {remedy}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
