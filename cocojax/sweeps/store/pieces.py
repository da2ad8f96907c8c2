"""Finished runs, and the names under which a folder keeps them."""

import hashlib
from typing import NamedTuple

import numpy as np

from cocojax.storage.archives import Archive

# The software and the device that played some runs.
Maker = dict[str, str]
_CARRIED = "carried"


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
        variables = dict(archive.arrays)
        kernel = archive.header.get("kernel", "unrecorded")
        return cls(name, variables.pop("runs"), variables, kernel, archive.header["maker"])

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


def name_of(kind: str, part: int, runs: np.ndarray) -> str:
    return f"{kind}-{part}-{hashlib.sha256(runs.astype('<i8').data).hexdigest()[:16]}"


def carried_name(part: int, runs: np.ndarray, fingerprint: str) -> str:
    """It differs from every name of the earlier study, whose pieces are still needed."""
    return f"{name_of('done', part, runs)}-{_CARRIED}-{fingerprint[:8]}"
