"""What a sweep has done so far, kept in its folder as it goes."""

import hashlib
import json
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cocojax.storage.archives import Archive
from cocojax.sweeps.store.folder import Folder

# Does something in the leading process alone, and gives every process the bytes that it returns.
FromLeader = Callable[[Callable[[], bytes | None]], bytes]


class Piece(NamedTuple):
    """Finished runs: their flat indices by policy variant, adversary variant and seed; scores.

    Attributes:
        kernel: The one that played them. Earlier releases did not record it.
    """

    runs: np.ndarray
    variables: dict[str, np.ndarray]
    kernel: str


class Journal:
    """The pieces of one horizon. With no folder it keeps nothing.

    Only the leading process touches the folder, so hosts need no file system in common.

    Attributes:
        makers: The versions and devices that made the pieces seen so far.
    """

    def __init__(
        self, folder: Folder | None, from_leader: FromLeader, part: int, maker: dict[str, str]
    ) -> None:
        self.folder, self._from_leader, self._part, self._maker = folder, from_leader, part, maker
        self.makers: list[dict[str, str]] = []

    def pieces(self) -> Iterator[Piece]:
        """Those that are whole. A damaged one is passed over, and so is played again."""
        pattern = f"done-{self._part}-*"
        names = self._in_folder(lambda folder: json.dumps(folder.names(pattern)).encode())
        for archive in filter(None, map(self._read, json.loads(names or "[]"))):
            self.makers.append(archive.header["maker"])
            yield Piece(
                archive.arrays.pop("runs"),
                archive.arrays,
                archive.header.get("kernel", "unrecorded"),
            )

    def finish(self, piece: Piece) -> None:
        self.makers.append(self._maker)
        archive = Archive(
            {"maker": self._maker, "kernel": piece.kernel}, {"runs": piece.runs, **piece.variables}
        )
        done, paused = self._name("done", piece.runs), self._name("paused", piece.runs)
        self._in_folder(lambda folder: folder.write(done, archive, replaces=paused))

    def paused(self, runs: np.ndarray) -> Archive | None:
        """Those runs as they stood when last saved, if they were."""
        return self._read(self._name("paused", runs))

    def pause(
        self, runs: np.ndarray, header: dict[str, object], arrays: dict[str, np.ndarray]
    ) -> None:
        name = self._name("paused", runs)
        self._in_folder(lambda folder: folder.write(name, Archive(header, arrays)))

    def _name(self, kind: str, runs: np.ndarray) -> str:
        return f"{kind}-{self._part}-{hashlib.sha256(runs.astype('<i8').data).hexdigest()[:16]}"

    def _read(self, name: str) -> Archive | None:
        archive = Archive.from_bytes(self._in_folder(lambda folder: folder.read(name)))
        ours = archive and self.folder and archive.header["fingerprint"] in self.folder.fingerprints
        return archive if ours else None

    def _in_folder(self, action: Callable[[Folder], bytes | None]) -> bytes:
        folder = self.folder
        return b"" if folder is None else self._from_leader(lambda: action(folder))
