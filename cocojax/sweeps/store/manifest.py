"""The file experiment.json, which says what a sweep's folder holds."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from cocojax.core.errors import FormatTooNew, InputError
from cocojax.storage.description import Setting
from cocojax.storage.migrations import earlier_descriptions, upgraded_manifest
from cocojax.storage.netcdf_reading import Stamp
from cocojax.storage.netcdf_writing import Checksums

_FORMAT, VERSION = "cocojax sweep", 6


class Manifest(NamedTuple):
    """What a folder holds.

    Attributes:
        earlier: The fingerprints of the other descriptions under which it has had pieces written.
        is_unchecked: Whether it has runs of version 0.1.0, of which none has been played again.
        layout: What a later sweep needs to find each run, and `experiment` does not say.
        outgrown: Whether result.nc is of the study that this one extends.
        written: The stamp of result.nc as the sweep wrote it, and the checksums of its values.
        version: That of the file, or 0 if there is none.
    """

    experiment: Setting
    earlier: list[str]
    is_unchecked: bool = False
    layout: dict[str, Any] | None = None
    outgrown: bool = False
    written: dict[str, Any] | None = None
    version: int = 0

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        try:
            held = json.loads(path.read_bytes())
            if held["format"] == _FORMAT:
                if held["version"] > VERSION:
                    raise FormatTooNew(path, held["version"], VERSION)
                held = upgraded_manifest(held)
                others = {name: held[name] for name in cls._field_defaults}
                return cls(dict(held["experiment"].items()), [*held["earlier"]], **others)
        except (json.JSONDecodeError, UnicodeDecodeError, AttributeError, KeyError, TypeError):
            pass
        raise InputError(
            f"{path} is damaged, or is not a sweep's. If it was this sweep's, delete it "
            "and start again: the finished pieces will be kept. Otherwise choose another folder."
        )

    def to_bytes(self) -> bytes:
        return json.dumps({"format": _FORMAT, "version": 0} | self._asdict(), indent=1).encode()

    def checksums_for(self, stamp: Stamp) -> Checksums | None:
        """Those against which to check a result.nc, unless it is the very file that was written."""
        written = self.written or {}
        return None if written.get("stamp") == stamp else written.get("checksums")

    @property
    def fingerprints(self) -> list[str]:
        """Those of the pieces that count. New pieces get the first."""
        forms = (self.experiment, *earlier_descriptions(self.experiment))
        return list(dict.fromkeys((*map(fingerprint, forms), *self.earlier)))


def fingerprint(experiment: object) -> str:
    return hashlib.sha256(json.dumps(experiment).encode()).hexdigest()
