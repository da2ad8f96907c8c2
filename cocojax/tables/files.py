"""A user's file as bytes, within a size limit, and as UTF-8."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import BinaryIO

import chardet

from cocojax.core.errors import InputError

MOST_BYTES = 2 * 10**9
_GZIP, _READ_BYTES, _LARGE_BYTES = b"\x1f\x8b", 2**26, 2**22
_MARKED = ("utf-8-sig", "utf-16", "utf-32")
# A table has too few letters to tell one code page from another, so only one is on offer.
_CODE_PAGE = "cp1252"
_ENCODINGS = ("ascii", "utf-8", "utf-16-le", "utf-16-be", *_MARKED, _CODE_PAGE)


def check_size(source: object, size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{source} holds more than the limit of {MOST_BYTES / 1e9:g} GB, unpacked. Use fewer "
            "rows, or load it yourself and pass the arrays to Table."
        )


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzip."""
    try:
        check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            content = file.read() if path.is_file() else _bounded(path, file)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if not content.startswith(_GZIP):
        return content
    try:
        return _bounded(path, gzip.GzipFile(fileobj=io.BytesIO(content)))
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy it again.") from None


def first_lines(path: Path) -> bytes:
    """The first lines of a large file that starts as UTF-8 text, and otherwise nothing."""
    with contextlib.suppress(OSError, UnicodeDecodeError):
        if _LARGE_BYTES < path.stat().st_size <= MOST_BYTES:
            with path.open("rb") as file:
                lines = file.read(_LARGE_BYTES).rpartition(b"\n")[0].decode("utf-8-sig")
            return b"" if "\0" in lines else lines.encode()
    return b""


def as_utf8(path: Path, content: bytes, encoding: str | None = None) -> tuple[bytes, bool]:
    """The text in UTF-8 with no byte-order mark, and whether its code page had to be assumed."""
    found = chardet.detect(
        content, max_bytes=MOST_BYTES, include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    name = encoding if encoding and found not in _MARKED else found
    remedy = "Save it as text in UTF-8, or if it is a table name its encoding."
    if name is None:
        raise InputError(f"{path} is not text: it has control characters. {remedy}")
    try:
        content = content.removeprefix(codecs.BOM_UTF8).decode(name).lstrip("\ufeff").encode()
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try one such as cp1250.") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not {name} text ({error}). {remedy}") from None
    if b"\0" in content:
        raise InputError(f"{path} is not text: it has control characters. {remedy}")
    return content, not encoding and name == _CODE_PAGE


def with_line_feeds(content: bytes) -> bytes:
    """Every kind of line break becomes one line feed."""
    return re.sub(rb"\r*\n|\r", b"\n", content)


def _bounded(path: Path, stream: BinaryIO | gzip.GzipFile) -> bytes:
    """A stream's size is known only by reading it."""
    parts = []
    while part := stream.read(_READ_BYTES):
        parts.append(part)
        check_size(path, sum(map(len, parts)))
    return b"".join(parts)
