"""A user's file as bytes, within a size limit, and as UTF-8."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import BinaryIO

from cocojax.errors import InputError

MOST_BYTES = 2 * 10**9
_GZIP, _READ_BYTES, _LARGE_BYTES = b"\x1f\x8b", 2**26, 2**22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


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
    """Those of a large file that starts as UTF-8 text, and otherwise none."""
    with contextlib.suppress(OSError, UnicodeDecodeError):
        if _LARGE_BYTES < path.stat().st_size <= MOST_BYTES:
            with path.open("rb") as file:
                lines = file.read(_LARGE_BYTES).rpartition(b"\n")[0].decode("utf-8-sig")
            return b"" if "\0" in lines else lines.encode()
    return b""


def as_utf8(path: Path, content: bytes, encoding: str | None = None) -> tuple[bytes, bool]:
    """The text in UTF-8 with no byte-order mark, and whether its code page had to be assumed."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    known, assumed = marked or encoding or _unmarked_utf16(content), False
    try:
        if known or not content.isascii():
            try:
                text = content.decode(known or "utf-8")
            except UnicodeDecodeError:
                if known:
                    raise
                text, assumed = content.decode("cp1252"), True
            content = text.lstrip("\ufeff").encode()
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try one such as cp1250.") from None
    except UnicodeError as error:
        reason = f"is not {known or 'UTF-8 or Windows-1252'} text"
        remedy = "Save it in UTF-8, or if it is a table name its encoding"
        raise InputError(f"{path} {reason} ({error}). {remedy}.") from None
    if b"\0" in content:
        raise InputError(f"{path} is not text. Save it as text in UTF-8.")
    return content, assumed


def with_line_feeds(content: bytes) -> bytes:
    """Every kind of line break becomes one line feed."""
    return re.sub(rb"\r*\n|\r", b"\n", content)


def _unmarked_utf16(content: bytes) -> str | None:
    start = content[:4096]
    for name, high_bytes in {"utf-16-le": start[1::2], "utf-16-be": start[::2]}.items():
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return None


def _bounded(path: Path, stream: BinaryIO | gzip.GzipFile) -> bytes:
    """A stream's size is known only by reading it."""
    parts = []
    while part := stream.read(_READ_BYTES):
        parts.append(part)
        check_size(path, sum(map(len, parts)))
    return b"".join(parts)
