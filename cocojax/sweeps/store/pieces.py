"""Finished runs, and the files in which a folder keeps them."""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cocojax.core.errors import InputError
from cocojax.storage.archives import Archive
from cocojax.storage.atomic import set_aside, write_atomically
from cocojax.storage.description import Setting
from cocojax.storage.migrations import upgraded_piece
from cocojax.sweeps.store.manifest import VERSION

# The software and the device that played some runs.
Maker = dict[str, str]
_CARRIED = "carried"
GO_ON = "Finished work is kept: make room, and start the same sweep again."


class Piece(NamedTuple):
    """Finished runs, by their numbers in the `Layout`, with a row of each variable for each.

    Attributes:
        kernel: The one that played them. Earlier releases did not record it.
    """

    name: str
    runs: np.ndarray
    variables: dict[str, np.ndarray]
    kernel: str
    maker: Maker

    @classmethod
    def of(cls, name: str, archive: Archive) -> "Piece":
        header, arrays = upgraded_piece(archive)
        variables = {name: array for name, array in arrays.items() if name != "runs"}
        return cls(name, arrays["runs"], variables, header["kernel"], header["maker"])

    @property
    def archive(self) -> Archive:
        header = {"maker": self.maker, "kernel": self.kernel}
        return Archive(header, {"runs": self.runs, **self.variables})

    @property
    def part(self) -> int:
        """Its horizon's position among the sweep's."""
        return int(self.name.split("-")[1])

    @property
    def is_carried(self) -> bool:
        """Whether it is from the study that this one extends."""
        return _CARRIED in self.name


class PieceFiles:
    """The archives under a folder's pieces/.

    Attributes:
        fingerprints: Those of the archives that count. New ones get the first.
    """

    def __init__(self, path: Path, fingerprints: list[str]) -> None:
        self.path, self.fingerprints = path, fingerprints

    def names(self, pattern: str) -> list[str]:
        """Those that have been set aside have a further dot."""
        return sorted(x.stem for x in self.path.glob(f"{pattern}.npz") if "." not in x.stem)

    def read(self, name: str) -> bytes | None:
        """An archive's bytes, unchecked, or None if there is none."""
        try:
            return self._file(name).read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(
                f"Cannot read {self._file(name)}: {error.strerror}. Check its permissions, or move "
                "it away to play its runs again."
            ) from None

    def counts(self, archive: Archive | None, fingerprints: list[str] | None = None) -> bool:
        """Whether it is whole, and of this experiment."""
        return bool(
            archive and archive.header["fingerprint"] in (fingerprints or self.fingerprints)
        )

    def piece(self, name: str) -> Piece:
        """One that was there a moment ago."""
        if not ((archive := self._archive(name)) and self.counts(archive)):
            raise InputError(
                f"{self._file(name)} is lost or damaged. Start the same sweep again, which will "
                "play only its runs."
            )
        return Piece.of(name, archive)

    def finished(self, fingerprints: list[str]) -> Iterator[Piece]:
        for name in self.names("done-*"):
            archive = self._archive(name)
            if archive and self.counts(archive, fingerprints):
                yield Piece.of(name, archive)

    def headers(self) -> Iterator[Setting]:
        return (archive.header for archive in map(self._archive, self.names("*")) if archive)

    def write(self, name: str, archive: Archive) -> None:
        header = archive.header | {"version": VERSION, "fingerprint": self.fingerprints[0]}
        write_atomically(self._file(name), Archive(header, archive.arrays).to_bytes(), GO_ON)

    def keep(self, piece: Piece) -> str:
        """Store it in place of those runs' paused state, and return its name."""
        self.write(piece.name, piece.archive)
        if not piece.is_carried:
            self._unlink(name_of("paused", piece.part, piece.runs))
        return piece.name

    def set_aside(self, name: str) -> None:
        set_aside(self._file(name))

    def delete(self, but: Iterable[str] = ()) -> None:
        for name in {*self.names("done-*"), *self.names("paused-*")}.difference(but):
            self._unlink(name)

    def _archive(self, name: str) -> Archive | None:
        """None if it is missing or damaged."""
        return Archive.from_bytes(self.read(name) or b"")

    def _unlink(self, name: str) -> None:
        with contextlib.suppress(OSError):
            self._file(name).unlink()

    def _file(self, name: str) -> Path:
        return self.path / f"{name}.npz"


def name_of(kind: str, part: int, runs: np.ndarray) -> str:
    return f"{kind}-{part}-{hashlib.sha256(runs.astype('<i8').data).hexdigest()[:16]}"


def carried_name(part: int, runs: np.ndarray, fingerprint: str) -> str:
    """It differs from every name of the earlier study, whose pieces are still needed."""
    return f"{name_of('done', part, runs)}-{_CARRIED}-{fingerprint[:8]}"
