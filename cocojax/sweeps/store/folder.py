"""A sweep's folder: which experiment it holds, its one writer, and its files."""

import contextlib
import hashlib
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from cocojax.errors import FormatTooNew, InputError, RunWarning
from cocojax.storage.archives import Archive
from cocojax.storage.atomic import UNFINISHED, write_atomically
from cocojax.storage.description import Setting
from cocojax.storage.result_files import load
from cocojax.storage.sameness import TRACES, earlier_forms, sameness
from cocojax.sweeps.store.lock import locked

_FORMAT, _VERSION = "cocojax sweep", 4
_ANOTHER = "It was left as it is. Give this sweep another folder."
_GO_ON = "Finished work is kept: make room, and start the same sweep again."
_MAY_BE_WRONG = (
    "may hold wrong results from cocojax 0.1.0, which could play one class or function of yours in "
    "place of another, or with its disk cache on jax 0.12, one large domain in place of another. "
    "It is resumed. Before you quote its results, sweep into a new folder and compare them."
)


class _Held(NamedTuple):
    """What a folder holds already.

    Attributes:
        earlier: The fingerprints of the other descriptions under which it has had pieces written.
        suspect: Whether it may hold wrong results of version 0.1.0. None if it has not been asked.
        version: That of its manifest, or 0 if it has none.
    """

    experiment: Setting
    earlier: list[str]
    suspect: bool | None
    version: int = 0


class Folder:
    """Holds experiment.json, result.nc once the sweep is done, and archives under pieces/.

    Attributes:
        fingerprints: Those of the pieces that count, once it is open. New pieces get the first.
    """

    def __init__(self, path: Path, experiment: Setting, has_large_domain: bool) -> None:
        self.path, self._experiment, self._has_large_domain = path, experiment, has_large_domain
        self._forms = {_fingerprint(x): x for x in (experiment, *earlier_forms(experiment))}
        self.fingerprints = list(self._forms)
        self.result, self._manifest = path / "result.nc", path / "experiment.json"
        self._pieces, self._lock = path / "pieces", contextlib.ExitStack()

    def open(self) -> None:
        """Become its only writer, if it is new or holds this experiment."""
        try:
            self._checked()  # Before the lock, whose file would be a change.
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.enter_context(locked(self.path))
            held = self._checked()
            self._pieces.mkdir(exist_ok=True)
            for scratch in (
                *self.path.glob(f".*{UNFINISHED}"),
                *self._pieces.glob(f".*{UNFINISHED}"),
            ):
                scratch.unlink()
        except OSError as error:
            raise InputError(
                f"Cannot use {self.path}: {error.strerror}. Choose another folder."
            ) from None
        suspect = False
        if held is not None:
            suspect = self._is_suspect(held.experiment) if held.suspect is None else held.suspect
            self._warn(suspect, sameness(held.experiment, self._experiment).doubt)
            before = *held.earlier, _fingerprint(held.experiment)
            self.fingerprints = list(dict.fromkeys((*self.fingerprints, *before)))
        if held is None or held.version < _VERSION or held.experiment != self._experiment:
            manifest = {"format": _FORMAT, "version": _VERSION, "experiment": self._experiment}
            manifest |= {"earlier": self.fingerprints[1:], "suspect": suspect}
            write_atomically(self._manifest, json.dumps(manifest, indent=1).encode(), _GO_ON)

    def close(self) -> None:
        self._lock.close()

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
        return isinstance(stored, dict) and sameness(stored, self._experiment).change is None

    def _checked(self) -> _Held | None:
        """What it holds, by its manifest or else by its result and pieces. None if it is new."""
        if self._manifest.exists():
            held = self._read_manifest()
            if change := sameness(held.experiment, self._experiment).change:
                raise InputError(
                    f"{self.path} holds a different experiment: {change} has changed. {_ANOTHER}"
                )
            return held
        forms, found = self._forms, []
        if self.result.exists():
            results = self.finished()
            if results is None or not self.is_ours(results):
                raise InputError(f"{self.result} is there, and is not this sweep's. {_ANOTHER}")
            found.append(json.loads(results.attrs["experiment"]))
            forms = forms | {_fingerprint(found[-1]): found[-1]}
        for header in self._headers():
            if header.get("fingerprint") not in forms:
                raise InputError(f"{self.path} holds pieces of another experiment. {_ANOTHER}")
            found.append(forms[header["fingerprint"]])
        earlier = [each for each in found if each != self._experiment]
        return _Held((earlier or found)[0], [], None) if found else None

    def _read_manifest(self) -> _Held:
        try:
            manifest = json.loads(self._manifest.read_bytes())
            if manifest["format"] == _FORMAT and manifest["version"] <= _VERSION:
                experiment = dict(manifest["experiment"].items())
                earlier, suspect = [*manifest.get("earlier", ())], manifest.get("suspect")
                return _Held(experiment, earlier, suspect, manifest["version"])
            if manifest["format"] == _FORMAT:
                raise FormatTooNew(self._manifest, manifest["version"], _VERSION)
        except (json.JSONDecodeError, UnicodeDecodeError, AttributeError, KeyError, TypeError):
            pass
        raise InputError(
            f"{self._manifest} is damaged, or is not a sweep's. If it was this sweep's, delete it "
            "and start again: the finished pieces will be kept. Otherwise choose another folder."
        )

    def _is_suspect(self, stored: Setting) -> bool:
        if TRACES in self._experiment and TRACES not in stored:
            return True
        if not self._has_large_domain:
            return False
        makers = [header.get("maker", {}) for header in self._headers()]
        makers += [] if (results := self.finished()) is None else [results.attrs]
        versions = "; ".join(maker.get("versions", "") for maker in makers)
        return any(int(n) >= 12 for n in re.findall(r"cocojax 0\.1\.0, jax 0\.(\d+)", versions))

    def _warn(self, suspect: bool, doubt: str | None) -> None:
        messages = [f"{self.path} {_MAY_BE_WRONG}"] if suspect else []
        if doubt:
            messages += [
                f"cocojax resumes {self.path}, but cannot tell {doubt}. If so, use a new folder."
            ]
        if messages:
            warnings.warn(" ".join(messages), RunWarning, stacklevel=2)

    def _headers(self) -> Iterator[dict[str, Any]]:
        for name in self.names("*"):
            if archive := Archive.from_bytes(self.read(name) or b""):
                yield archive.header


def _fingerprint(experiment: object) -> str:
    return hashlib.sha256(json.dumps(experiment).encode()).hexdigest()
