"""A sweep's folder: which experiment it holds, its one writer, and its files."""

import contextlib
import json
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import xarray as xr

from cocojax.errors import FormatTooNew, InputError, RunWarning
from cocojax.storage.archives import Archive
from cocojax.storage.atomic import UNFINISHED, check_disk, write_atomically
from cocojax.storage.description import Setting
from cocojax.storage.result_files import load, opened, save, verify
from cocojax.storage.sameness import TRACES, earlier_forms, sameness
from cocojax.sweeps.store.extension import Extension, Request
from cocojax.sweeps.store.lock import locked
from cocojax.sweeps.store.manifest import VERSION, Manifest, fingerprint
from cocojax.sweeps.store.matching import NoExtension
from cocojax.sweeps.store.pieces import Piece
from cocojax.sweeps.store.stored_layout import layout_record

_ANOTHER = "It was left as it is. Give this sweep another folder."
_EXTEND = "To add seeds, values, horizons or players to it, pass extend=True (--extend)."
_GO_ON = "Finished work is kept: make room, and start the same sweep again."
_MAY_BE_WRONG = (
    "may hold wrong results from cocojax 0.1.0, which could play one class or function of yours in "
    "place of another, or with its disk cache on jax 0.12, one large domain in place of another. "
    "It is resumed. Before you quote its results, sweep into a new folder and compare them."
)


class Folder:
    """Holds experiment.json, and archives under pieces/ until they are gathered in result.nc.

    Attributes:
        fingerprints: Those of the pieces that count, once it is open. New pieces get the first.
    """

    def __init__(self, path: Path, request: Request) -> None:
        self.path, self._request, self._experiment = path, request, request.experiment
        self.result, self._manifest_file = path / "result.nc", path / "experiment.json"
        self._pieces, self._lock = path / "pieces", contextlib.ExitStack()
        self._manifest = Manifest(self._experiment, [], suspect=False, version=VERSION)
        self.fingerprints = self._manifest.fingerprints

    def open(self) -> None:
        """Become its only writer, if it is new, or holds this experiment or one that it extends."""
        try:
            self._checked()  # Before the lock, whose file would be a change.
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.enter_context(locked(self.path))
            held, extension = self._checked()
            self._pieces.mkdir(exist_ok=True)
            for folder in (self.path, self._pieces):
                for scratch in folder.glob(f".*{UNFINISHED}"):
                    scratch.unlink()
        except OSError as error:
            raise InputError(
                f"Cannot use {self.path}: {error.strerror}. Choose another folder."
            ) from None
        ours = self._manifest._replace(layout=layout_record(self._request.layouts))
        if held is not None:
            suspect = self._is_suspect(held.experiment) if held.suspect is None else held.suspect
            ours = ours._replace(suspect=suspect)
            self._warn(suspect, (extension or sameness(held.experiment, self._experiment)).doubt)
        if held is not None and extension is not None:
            carried = self._carry_over(held, extension)
            self._record(ours._replace(outgrown=self.result.exists()))
            self._delete_pieces(but=carried)
            return
        if held is not None:
            earlier = dict.fromkeys((*self.fingerprints, *held.fingerprints))
            ours = ours._replace(earlier=list(earlier)[1:], outgrown=held.outgrown)
        self._record(ours, is_on_disk=ours == held)

    def close(self) -> None:
        self._lock.close()

    def names(self, pattern: str) -> list[str]:
        return sorted(path.stem for path in self._pieces.glob(f"{pattern}.npz"))

    def read(self, name: str) -> bytes | None:
        """An archive's bytes, unchecked, or None if they cannot be had."""
        with contextlib.suppress(OSError):
            return (self._pieces / f"{name}.npz").read_bytes()
        return None

    def counted(
        self, content: bytes | None, fingerprints: list[str] | None = None
    ) -> Archive | None:
        """The archive in those bytes, if it is whole and of this experiment."""
        archive = Archive.from_bytes(content or b"")
        counts = archive and archive.header["fingerprint"] in (fingerprints or self.fingerprints)
        return archive if counts else None

    def piece(self, name: str) -> Piece:
        """One that was there a moment ago."""
        if (archive := self.counted(self.read(name))) is None:
            raise InputError(
                f"{self._pieces / name}.npz is lost or damaged. Start the same sweep again, which "
                "will play only its runs."
            )
        return Piece.of(name, archive)

    def write(self, name: str, archive: Archive, replaces: str | None = None) -> None:
        header = archive.header | {"version": VERSION, "fingerprint": self.fingerprints[0]}
        content = Archive(header, archive.arrays).to_bytes()
        write_atomically(self._pieces / f"{name}.npz", content, _GO_ON)
        if replaces:
            with contextlib.suppress(OSError):
                (self._pieces / f"{replaces}.npz").unlink()

    def finished(self, lazy: bool) -> xr.Dataset | None:
        """The result, if it is there and whole. Any pieces are then deleted."""
        if self._manifest.outgrown or (attrs := self._results_attributes()) is None:
            return None
        if not self._is_ours(attrs):
            raise InputError(f"{self.result} is not this sweep's. Move it, and start again.")
        try:
            if lazy and self.names("*"):
                verify(self.result)
            results = load(self.result, lazy=lazy)
        except InputError:
            return None
        self._delete_pieces()
        return results

    def finish(self, results: xr.Dataset) -> None:
        save(results, self.result)
        self._record(self._manifest._replace(outgrown=False), not self._manifest.outgrown)
        self._delete_pieces()

    def _record(self, manifest: Manifest, is_on_disk: bool = False) -> None:
        if not is_on_disk:
            write_atomically(self._manifest_file, manifest.to_bytes(), _GO_ON)
        self._manifest, self.fingerprints = manifest, manifest.fingerprints

    def _delete_pieces(self, but: Iterable[str] = ()) -> None:
        for name in {*self.names("done-*"), *self.names("paused-*")}.difference(but):
            with contextlib.suppress(OSError):
                (self._pieces / f"{name}.npz").unlink()

    def _carry_over(self, held: Manifest, extension: Extension) -> list[str]:
        """Store the earlier study's runs as pieces of this one, and give their names.

        Until the manifest is replaced the folder is still the earlier study's, and is whole.
        """
        archives = (
            (n, self.counted(self.read(n), held.fingerprints)) for n in self.names("done-*")
        )
        stored = (Piece.of(name, archive) for name, archive in archives if archive)
        names = []
        for piece in extension.pieces(stored, self.fingerprints[0]):
            self.write(piece.name, piece.archive)
            names.append(piece.name)
        return names

    def _checked(self) -> tuple[Manifest | None, Extension | None]:
        """What it holds, if anything, and how this sweep extends that, if it does."""
        has_manifest = self._manifest_file.exists()
        held = Manifest.read(self._manifest_file) if has_manifest else self._inferred()
        extension = None if held is None else self._extension(held)
        if held is None or extension or held.outgrown or not self.result.exists():
            stored = 0 if extension else sum(p.stat().st_size for p in self._pieces.glob("*.npz"))
            remedy = "Record less, make room, or choose a folder on another disk."
            check_disk(self.path, self._request.disk_bytes - stored, "This sweep", remedy)
        return held, extension

    def _extension(self, held: Manifest) -> Extension | None:
        change, doubt = sameness(held.experiment, self._experiment)
        if change and not self._request.extends:
            raise InputError(
                f"{self.path} holds a different experiment: {change} has changed. {_EXTEND} "
                f"{_ANOTHER.replace('Give', 'Or give')}"
            )
        if not (change or (doubt and self._request.replaces_policies)):
            return None
        attrs = None if held.outgrown else self._results_attributes()
        if attrs is not None and not self._is_ours(attrs, held.experiment):
            raise InputError(f"{self.result} is there, and is not this sweep's. {_ANOTHER}")
        try:
            return Extension(held, None if attrs is None else self.result, self._request)
        except NoExtension as reason:
            raise InputError(
                f"This sweep does not extend the one in {self.path}: {reason}. {_ANOTHER}"
            ) from None

    def _inferred(self) -> Manifest | None:
        """What a folder without a manifest holds, by its result and pieces. None if it is new."""
        forms = {fingerprint(x): x for x in (self._experiment, *earlier_forms(self._experiment))}
        found = []
        if self.result.exists():
            attrs = self._results_attributes() or {}
            if not (self._is_ours(attrs) or (self._request.extends and "experiment" in attrs)):
                raise InputError(
                    f"{self.result} is there, and is not this sweep's. {_ANOTHER} {_EXTEND}"
                )
            found.append(json.loads(attrs["experiment"]))
            forms[fingerprint(found[-1])] = found[-1]
        for header in self._headers():
            if header.get("fingerprint") not in forms:
                raise InputError(f"{self.path} holds pieces of another experiment. {_ANOTHER}")
            found.append(forms[header["fingerprint"]])
        earlier = [each for each in found if each != self._experiment]
        return Manifest((earlier or found)[0], []) if found else None

    def _results_attributes(self) -> Setting | None:
        try:
            with opened(self.result) as results:
                return dict(results.attrs)
        except FormatTooNew:
            raise
        except InputError:
            return None

    def _is_ours(self, attrs: Setting, experiment: Setting | None = None) -> bool:
        stored = json.loads(attrs.get("experiment", "null"))
        ours = experiment or self._experiment
        return isinstance(stored, dict) and sameness(stored, ours).change is None

    def _is_suspect(self, stored: Setting) -> bool:
        if TRACES in self._experiment and TRACES not in stored:
            return True
        if not self._request.has_large_domain:
            return False
        makers = [header.get("maker", {}) for header in self._headers()]
        makers.append(self._results_attributes() or {})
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

    def _headers(self) -> Iterator[Setting]:
        for name in self.names("*"):
            if archive := Archive.from_bytes(self.read(name) or b""):
                yield archive.header
