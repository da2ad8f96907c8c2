"""What a sweep has done so far, kept in its folder as it goes."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cocojax.storage.archives import Archive
from cocojax.sweeps.devices import Placement
from cocojax.sweeps.folder import Folder


class Piece(NamedTuple):
    """Finished runs: their flat indices by policy variant, adversary variant and seed; scores."""

    runs: np.ndarray
    variables: dict[str, np.ndarray]


class Journal:
    """The pieces of one horizon. With no folder it keeps nothing.

    Only the leading process touches the folder, so hosts need no file system in common.

    Attributes:
        makers: The versions and devices that made the pieces seen so far.
    """

    def __init__(
        self, folder: Folder | None, placement: Placement, part: int, maker: dict[str, str]
    ) -> None:
        self._folder, self._placement, self._part, self._maker = folder, placement, part, maker
        self.makers: list[dict[str, str]] = []

    @property
    def keeps(self) -> bool:
        return self._folder is not None

    def pieces(self) -> Iterator[Piece]:
        """Those that are whole. A damaged one is passed over, and so is played again."""
        if (folder := self._folder) is None:
            return
        pattern = f"done-{self._part}-*"
        names = self._placement.from_leader(lambda: json.dumps(folder.names(pattern)).encode())
        for name in json.loads(names):
            if archive := self._read(name):
                self.makers.append(archive.header["maker"])
                yield Piece(archive.arrays.pop("runs"), archive.arrays)

    def finish(self, piece: Piece) -> None:
        self.makers.append(self._maker)
        arrays = {"runs": piece.runs, **piece.variables}
        self._write(self._name("done", piece.runs), {"maker": self._maker}, arrays)
        if self._folder is not None and self._placement.leads:
            self._folder.remove(self._name("paused", piece.runs))

    def paused(self, runs: np.ndarray) -> Archive | None:
        """Those runs as they stood when last saved, if they were."""
        return self._read(self._name("paused", runs))

    def pause(self, runs: np.ndarray, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        self._write(self._name("paused", runs), header, arrays)

    def _name(self, kind: str, runs: np.ndarray) -> str:
        return f"{kind}-{self._part}-{hashlib.sha256(runs.astype('<i8').data).hexdigest()[:16]}"

    def _read(self, name: str) -> Archive | None:
        if (folder := self._folder) is None:
            return None
        archive = Archive.from_bytes(self._placement.from_leader(lambda: folder.read(name)))
        return archive if archive and archive.header["fingerprint"] in folder.fingerprints else None

    def _write(self, name: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        if (folder := self._folder) is not None:
            self._placement.from_leader(lambda: folder.write(name, Archive(header, arrays)))
