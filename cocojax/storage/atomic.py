"""Writing a file whole or not at all, and keeping one that must not be overwritten."""

import contextlib
import glob
import itertools
import os
import secrets
import shutil
import stat
from collections.abc import Collection, Iterator
from pathlib import Path

from cocojax.core.errors import InputError

_UNFINISHED = ".unfinished"
_FORMATS = (
    ".csv .tsv .txt .md .tex .html .xml .json .toml .yaml .yml .py .ipynb .pdf .png .svg .jpg"
)
_FORMATS += " .jpeg .xls .xlsx .xlsm .ods .docx .nc .npy .npz .mat .pkl .pickle .parquet .feather"
_FORMATS += " .arrow .zarr .rds .dta .db .sqlite .zip .tar .gz .bz2 .xz .zst"


def check_suffix(path: Path, own: Collection[str]) -> None:
    """Raise if the path's suffix names a format, and not one of those that can be written."""
    if path.suffix.lower() in {*_FORMATS.split()}.difference(own):
        raise InputError(
            f"{path} names a format that cannot be written here. End it in {' or '.join(own)}."
        )


@contextlib.contextmanager
def replacing(path: Path, remedy: str) -> Iterator[Path]:
    """A new file to write and check, which replaces `path` only once all of it is on the disk.

    It has the permissions of the file that it replaces. A link is followed, and stays a link.
    """
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}{_UNFINISHED}")
    try:
        earlier = target.stat() if target.exists() else None
        if earlier and not stat.S_ISREG(earlier.st_mode):
            raise InputError(f"Cannot write {path}: it is not a file. Give the path of a file.")
        scratch.touch(0o600 if earlier else 0o666, exist_ok=False)
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        if earlier:
            with contextlib.suppress(OSError, AttributeError):  # Not everyone may, on every system.
                os.chown(scratch, -1, earlier.st_gid)
            scratch.chmod(stat.S_IMODE(earlier.st_mode))
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_atomically(path: Path, content: bytes, remedy: str) -> None:
    with replacing(path, remedy) as scratch:
        scratch.write_bytes(content)
        if scratch.read_bytes() != content:
            raise OSError("it does not read back as it was written")


def leftovers(folder: Path, name: str = "") -> list[Path]:
    """The unfinished files that killed writers left there, for one name or for any."""
    return list(folder.glob(f".{glob.escape(name)}*{_UNFINISHED}"))


def set_aside(path: Path) -> Path:
    """Rename a file to a name that is free, such as result.set-aside-1.nc, and return that."""
    names = (path.with_stem(f"{path.stem}.set-aside-{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def check_disk(path: Path, needed: int, what: str, remedy: str) -> None:
    """Raise unless so many bytes are free where `path` is, or would be."""
    there = next(place for place in (path.absolute(), *path.absolute().parents) if place.exists())
    if needed > (free := shutil.disk_usage(there).free):
        raise InputError(
            f"{what} needs {needed / 1e9:.3g} GB of disk, and {free / 1e9:.3g} GB are free at "
            f"{path}. {remedy}"
        )
