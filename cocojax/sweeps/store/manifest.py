"""The file experiment.json, which says what a sweep's folder holds."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from cocojax.errors import FormatTooNew, InputError
from cocojax.storage.description import Setting
from cocojax.storage.sameness import earlier_forms

_FORMAT, VERSION = "cocojax sweep", 5


class Manifest(NamedTuple):
    """What a folder holds.

    Attributes:
        earlier: The fingerprints of the other descriptions under which it has had pieces written.
        suspect: Whether it may hold wrong results of version 0.1.0. None if it has not been asked.
        layout: What a later sweep needs to find each run, and `experiment` does not say.
        outgrown: Whether result.nc is of the study that this one extends.
        version: That of the file, or 0 if there is none.
    """

    experiment: Setting
    earlier: list[str]
    suspect: bool | None = None
    layout: dict[str, Any] | None = None
    outgrown: bool = False
    version: int = 0

    @classmethod
    def read(cls, path: Path) -> "Manifest":
        try:
            held = json.loads(path.read_bytes())
            if held["format"] == _FORMAT and held["version"] <= VERSION:
                optional = {name: held[name] for name in cls._field_defaults if name in held}
                return cls(dict(held["experiment"].items()), [*held.get("earlier", ())], **optional)
            if held["format"] == _FORMAT:
                raise FormatTooNew(path, held["version"], VERSION)
        except (json.JSONDecodeError, UnicodeDecodeError, AttributeError, KeyError, TypeError):
            pass
        raise InputError(
            f"{path} is damaged, or is not a sweep's. If it was this sweep's, delete it "
            "and start again: the finished pieces will be kept. Otherwise choose another folder."
        )

    def to_bytes(self) -> bytes:
        return json.dumps({"format": _FORMAT, "version": 0} | self._asdict(), indent=1).encode()

    @property
    def fingerprints(self) -> list[str]:
        """Those of the pieces that count. New pieces get the first."""
        forms = (self.experiment, *earlier_forms(self.experiment))
        return list(dict.fromkeys((*map(fingerprint, forms), *self.earlier)))


def fingerprint(experiment: object) -> str:
    return hashlib.sha256(json.dumps(experiment).encode()).hexdigest()
