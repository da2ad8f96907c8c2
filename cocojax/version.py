"""The version. Every commit on main is a release, so it names the commit and that commit's day."""

import contextlib
import importlib.metadata
import subprocess
import time
from pathlib import Path

_SERIES = "0.2"
# `git archive` writes the commit's time and hash here, since .gitattributes asks it to.
_ARCHIVED = "$Format:%ct %H$"


def _version(file: Path) -> str:
    root = file.parents[1]
    if (root / ".git").exists() and (root / "pyproject.toml").exists():
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            edited = _git(root, "status", "--porcelain", "--", file.parent.name)
            commit = _git(root, "log", "-1", "--no-show-signature", "--format=%ct %H")
            return _of_commit(commit) + ".edited" * bool(edited)
    if not _ARCHIVED.startswith("$"):
        return _of_commit(_ARCHIVED)
    for installed in importlib.metadata.distributions(name="cocojax", path=[str(root)]):
        return installed.version
    return f"{_SERIES}+unknown"


def _of_commit(time_and_hash: str) -> str:
    seconds, commit = time_and_hash.split()
    return f"{_SERIES}.{time.strftime('%Y%m%d', time.gmtime(int(seconds)))}+g{commit[:7]}"


def _git(root: Path, *arguments: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(root), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


__version__ = _version(Path(__file__).resolve())
