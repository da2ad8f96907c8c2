"""Which software, devices and kernels played a sweep's runs."""

import collections
import functools
import json
import platform

from cocojax.storage.sameness import version_of
from cocojax.sweeps.grid.layout import Layout
from cocojax.sweeps.store.pieces import Maker, Piece
from cocojax.version import __version__


class Provenance:
    """Collects the versions, devices and kernels of all pieces, for the Dataset's attributes.

    There can be several of each if the sweep was resumed or extended elsewhere.

    Attributes:
        maker: The versions and the device of the runs that are played now.
    """

    def __init__(self, device: str) -> None:
        self.maker: Maker = {"versions": _versions(), "device": device}
        self._makers: dict[str, set[str]] = {key: set() for key in self.maker}
        self._kernels: dict[str, set[str]] = collections.defaultdict(set)

    def add(self, piece: Piece, layout: Layout) -> None:
        for key, seen in self._makers.items():
            seen.update(piece.maker[key].split("; "))
        for policy in layout.names_in(piece.runs):
            self._kernels[policy].update(piece.kernel.split(" and "))

    def attributes(self) -> dict[str, str]:
        kernels = {
            name: " and ".join(sorted(self._kernels[name])) for name in sorted(self._kernels)
        }
        makers = {key: "; ".join(sorted(seen)) for key, seen in self._makers.items()}
        return makers | {"kernels": json.dumps(kernels)}


@functools.cache
def _versions() -> str:
    others = (f"{n} {version_of(n)}" for n in ("jax", "jaxlib", "numpy", "xarray"))
    return ", ".join([f"cocojax {__version__}", *others, f"Python {platform.python_version()}"])
