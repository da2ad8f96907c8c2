"""Atomic writes, and renaming files that must not be overwritten."""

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


def check_suffix(path: Path, allowed: Collection[str]) -> None:
    """Raise if the path's suffix names a known format that is not among the `allowed` suffixes."""
    if path.suffix.lower() in {*_FORMATS.split()}.difference(allowed):
        raise InputError(
            f"{path} names a format that cannot be written here. End it in {' or '.join(allowed)}."
        )


@contextlib.contextmanager
def replacing(path: Path, remedy: str) -> Iterator[Path]:
    """Yield a temporary file to write and check, then sync it and rename it over `path`.

    The new file gets the permissions of the one that it replaces. If `path` is a symbolic link, its
    target is replaced. `remedy` ends the error message if writing fails.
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
            with contextlib.suppress(OSError, AttributeError):  # May be denied, or not exist.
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
    """The temporary files that killed writers left in `folder`, for the file `name` or for any."""
    return list(folder.glob(f".{glob.escape(name)}*{_UNFINISHED}"))


def set_aside(path: Path) -> Path:
    """Rename a file to an unused name, such as result.set-aside-1.nc, and return the new path."""
    names = (path.with_stem(f"{path.stem}.set-aside-{number}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def check_disk(path: Path, needed: int, what: str, remedy: str) -> None:
    """Raise unless `needed` bytes are free on the disk that holds `path`, or would hold it."""
    there = next(place for place in (path.absolute(), *path.absolute().parents) if place.exists())
    if needed > (free := shutil.disk_usage(there).free):
        raise InputError(
            f"{what} needs {needed / 1e9:.3g} GB of disk, and {free / 1e9:.3g} GB are free at "
            f"{path}. {remedy}"
        )
