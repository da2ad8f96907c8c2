"""The lock that gives a sweep's folder one writer."""

import errno
import warnings
from pathlib import Path

import filelock

from cocojax.errors import InputError

_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


def locked(folder: Path) -> filelock.BaseFileLock:
    """Its lock, held. On a file system without locks, that is a file which outlives a kill."""
    try:
        try:
            return _held(filelock.FileLock, folder / ".lock")
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
                raise
            return _held(filelock.SoftFileLock, folder / ".soft-lock")
    except filelock.Timeout as error:
        raise InputError(
            f"Another sweep is writing to {folder}. Wait for it, or choose another folder. On a "
            f"file system without locks, a sweep that was killed leaves {error.lock_file} behind. "
            "It is safe to delete that file once no sweep, on any machine, is using the folder."
        ) from None


def _held(kind: type[filelock.BaseFileLock], path: Path) -> filelock.BaseFileLock:
    lock = kind(path, timeout=0, thread_local=False)
    with warnings.catch_warnings():  # A newer filelock makes a soft lock of it unasked.
        warnings.filterwarnings("ignore", "flock not supported")
        lock.acquire()
    return lock
