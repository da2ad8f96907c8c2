"""The kind of figure that every plot returns."""

import io
from typing import Any

import matplotlib
import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    """A figure that shows in a notebook without pyplot, and saves as journals want it."""

    def __init__(self, figsize: tuple[float, float]) -> None:
        super().__init__(figsize, layout="constrained")

    def savefig(self, *arguments: Any, **options: Any) -> None:
        # Journals refuse the Type 3 fonts that matplotlib embeds by default.
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=80)
        return image.getvalue()
