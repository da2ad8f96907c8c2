"""The lock that gives a sweep's folder one writer."""

import contextlib
import sys
import tempfile
from pathlib import Path

import filelock

from cocojax.core.errors import InputError


def locked(folder: Path) -> filelock.AcquireReturnProxy:
    """Acquire the folder's lock.

    On a file system without locks, the lock is a file, which stays behind if the process is killed.
    """
    path = folder / ".lock"
    try:
        with contextlib.suppress(NotImplementedError):
            if _has_locks(folder):
                return filelock.FileLock(path, thread_local=False).acquire(timeout=0)
        return filelock.SoftFileLock(path, thread_local=False).acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another sweep is writing to {folder}. Wait for it, or choose another folder. On a "
            f"file system without locks, a sweep that was killed leaves {path} behind. It is safe "
            "to delete that file once no sweep, on any machine, is using the folder."
        ) from None


def _has_locks(folder: Path) -> bool:
    """Whether the folder's file system supports `flock`.

    Where it does not, `FileLock` raises, waits, or deletes another writer's lock file, depending on
    filelock's version.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as scratch:
        try:
            fcntl.flock(scratch, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True
