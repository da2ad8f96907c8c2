"""A sweep's folder: which experiment it holds, its one writer, and its files."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path

import filelock
import xarray as xr

from cocojax.errors import FormatTooNew, InputError
from cocojax.storage.archives import Archive
from cocojax.storage.atomic import UNFINISHED, write_atomically
from cocojax.storage.description import (
    Description,
    as_stored,
    difference,
    warn_if_unchecked,
    without_details,
)
from cocojax.storage.result_files import load

_FORMAT, _VERSION = "cocojax sweep", 2
_ANOTHER = "It was left as it is. Give this sweep another folder."
_GO_ON = "Finished work is kept: make room, and start the same sweep again."


class Folder:
    """Holds experiment.json, result.nc once the sweep is done, and archives under pieces/."""

    def __init__(self, path: Path, experiment: Description) -> None:
        self.path, self._experiment = path, experiment
        # Ours, and the one that version 1 gave this experiment.
        self.fingerprints = [
            hashlib.sha256(json.dumps(form).encode()).hexdigest()
            for form in (experiment, without_details(experiment))
        ]
        self.result, self._manifest = path / "result.nc", path / "experiment.json"
        self._pieces = path / "pieces"
        self._lock = filelock.FileLock(path / ".lock", timeout=0, thread_local=False)

    def open(self) -> None:
        """Become its only writer, if it is new or holds this experiment."""
        try:
            self._check()  # Before the lock, whose file would be a change.
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
            self._check()
            self._pieces.mkdir(exist_ok=True)
            for scratch in (
                *self.path.glob(f".*{UNFINISHED}"),
                *self._pieces.glob(f".*{UNFINISHED}"),
            ):
                scratch.unlink()
        except filelock.Timeout:
            raise InputError(
                f"Another sweep is writing to {self.path}. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot use {self.path}: {error.strerror}. Choose another folder."
            ) from None
        stored = self._stored_experiment() if self._manifest.exists() else None
        if stored is not None:
            warn_if_unchecked(self.path, stored, self._experiment)
        if stored != self._experiment:
            manifest = {"format": _FORMAT, "version": _VERSION, "experiment": self._experiment}
            write_atomically(self._manifest, json.dumps(manifest, indent=1).encode(), _GO_ON)

    def close(self) -> None:
        self._lock.release()

    def names(self, pattern: str) -> list[str]:
        return sorted(path.stem for path in self._pieces.glob(f"{pattern}.npz"))

    def read(self, name: str) -> bytes | None:
        """An archive's bytes, unchecked, or None if they cannot be had."""
        with contextlib.suppress(OSError):
            return (self._pieces / f"{name}.npz").read_bytes()
        return None

    def write(self, name: str, archive: Archive, replaces: str | None = None) -> None:
        header = archive.header | {"version": _VERSION, "fingerprint": self.fingerprints[0]}
        content = Archive(header, archive.arrays).to_bytes()
        write_atomically(self._pieces / f"{name}.npz", content, _GO_ON)
        if replaces:
            with contextlib.suppress(OSError):
                (self._pieces / f"{replaces}.npz").unlink()

    def finished(self) -> xr.Dataset | None:
        """The result, if it is there and whole."""
        try:
            return load(self.result)
        except FormatTooNew:
            raise
        except InputError:
            return None

    def is_ours(self, results: xr.Dataset) -> bool:
        stored = json.loads(results.attrs.get("experiment", "null"))
        return json.dumps(stored) == json.dumps(as_stored(stored, self._experiment))

    def _check(self) -> None:
        if self._manifest.exists():
            self._check_same(self._stored_experiment())
            return
        if self.result.exists():
            results = self.finished()
            if results is None or not self.is_ours(results):
                raise InputError(f"{self.result} is there, and is not this sweep's. {_ANOTHER}")
        if any(other not in self.fingerprints for other in self._fingerprints()):
            raise InputError(f"{self.path} holds pieces of another experiment. {_ANOTHER}")

    def _stored_experiment(self) -> Description:
        try:
            manifest = json.loads(self._manifest.read_bytes())
            if manifest["format"] == _FORMAT and manifest["version"] <= _VERSION:
                return manifest["experiment"]
            if manifest["format"] == _FORMAT:
                raise FormatTooNew(self._manifest, manifest["version"], _VERSION)
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            pass
        raise InputError(
            f"{self._manifest} is damaged, or is not a sweep's. If it was this sweep's, delete it "
            "and start again: the finished pieces will be kept. Otherwise choose another folder."
        )

    def _check_same(self, stored: Description) -> None:
        if (path := difference(stored, as_stored(stored, self._experiment))) is None:
            return
        place = " › ".join(path[:-1] if path[-1:] in (["sha256"], ["code"]) else path)
        what = {"sha256": "the data of ", "code": "the code of "}.get("".join(path[-1:]), "")
        raise InputError(
            f"{self.path} holds a different experiment: {what}{place or 'a horizon'} has changed. "
            f"{_ANOTHER}"
        )

    def _fingerprints(self) -> Iterator[str]:
        for name in self.names("*"):
            if archive := Archive.from_bytes(self.read(name) or b""):
                yield archive.header.get("fingerprint", "")
