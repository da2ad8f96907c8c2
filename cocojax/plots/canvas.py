"""Where a plot is drawn: a figure for the screen, one at its printed size, or a user's axes."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal, TypeAlias

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.legend import Legend

from cocojax.core.errors import InputError
from cocojax.plots.figure import Figure

Size: TypeAlias = Literal["one-column", "two-column", 1, 2] | tuple[float, float] | None
GivenAxes: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None
AnyFigure: TypeAlias = matplotlib.figure.Figure

# In inches: the column and the text of ICML and AISTATS.
_WIDTHS: dict[Any, float] = {"one-column": 3.25, "two-column": 6.75, 1: 3.25, 2: 6.75}
_LEAST_PANEL_WIDTH, _MOST_PANEL_HEIGHT = 2.1, 3.2
_TEXT, _SMALL_TEXT = 8, 7
_PRINT: Any = {
    **dict.fromkeys(["font.size", "axes.titlesize", "axes.labelsize"], _TEXT),
    **dict.fromkeys(["figure.titlesize", "figure.labelsize"], _TEXT),
    **dict.fromkeys(["xtick.labelsize", "ytick.labelsize"], _SMALL_TEXT),
    **dict.fromkeys(["legend.fontsize", "legend.title_fontsize"], _SMALL_TEXT),
    "legend.columnspacing": 1.0,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "axes.linewidth": 0.6,
}


class Canvas:
    """`panels` comes first. Legends and titles go on the first axes, if those are the user's."""

    figure: Any

    def __init__(self, size: Size, given: GivenAxes) -> None:
        self._size, self._width = size, _width(size)
        self._given = None if given is None else list(np.array(given, object).flat)
        if self._given is not None and size is not None:
            raise InputError("Your own axes have a size already. Give size or ax, but not both.")

    @property
    def given(self) -> int:
        """How many axes are the user's."""
        return len(self._given or ())

    @property
    def is_for_screen(self) -> bool:
        return self._size is None and self._given is None

    def panels(
        self, groups: Sequence[tuple[int, int]], screen: tuple[float, float], aspect: float = 0.62
    ) -> list[Axes]:
        """A canvas for groups of panels in a grid. `aspect` is a printed panel's proportions."""
        if self._given is not None:
            return self._checked(self._given, sum(count for count, _ in groups))
        most = max(1, int(self._width / _LEAST_PANEL_WIDTH)) if self._width else math.inf
        columns = [int(min(count, across, most)) for count, across in groups]
        rows = [-(-count // across) for (count, _), across in zip(groups, columns, strict=True)]
        if isinstance(self._size, tuple | list):
            screen = self._size
        elif self._width:
            heights = (min(aspect * self._width / across, _MOST_PANEL_HEIGHT) for across in columns)
            screen = self._width, 0.25 + float(np.dot(rows, list(heights)))
        self.figure = Figure(screen)
        outer = self.figure.add_gridspec(len(groups), 1, height_ratios=rows)
        grids = map(lambda place, *shape: place.subgridspec(*shape), outer, rows, columns)
        pairs = zip(grids, groups, strict=True)
        return [
            self.figure.add_subplot(grid[i]) for grid, (count, _) in pairs for i in range(count)
        ]

    def title(self, text: str) -> None:
        if self._given is None:
            self.figure.suptitle(text)

    def legend(
        self,
        handles: Sequence[Artist],
        title: str | None = None,
        beside: bool = False,
        shorter: Sequence[Artist] | None = None,
    ) -> None:
        """On a screen it is above the panels, or `beside` them. In print it is below.

        If it would be too long for the plot, the `shorter` one takes its place.
        """
        if not handles:
            return
        legend, room = self._legend(handles, title, beside), self.figure.bbox.height
        is_beside = self.is_for_screen and beside
        room = self._given[0].bbox.height / 2 if self._given else room * (0.9 if is_beside else 0.5)
        if shorter is not None and legend.get_window_extent().height > room:
            legend.remove()
            legend = self._legend(shorter, title, beside)
        if isinstance(self._size, str | int):
            height = legend.get_window_extent().height / self.figure.dpi
            self.figure.set_figheight(self.figure.get_figheight() + height)

    def _legend(self, handles: Sequence[Artist], title: str | None, beside: bool) -> Legend:
        options: Any = {"handles": handles, "title": title, "frameon": False}
        if self._given is not None:
            return self._given[0].legend(handles=handles, fontsize="small")
        if self.is_for_screen and beside:
            return self.figure.legend(loc="outside right center", **options)
        place = "upper" if self.is_for_screen else "lower"
        for across in range(min(len(handles), 8), 0, -1):
            legend = self.figure.legend(loc=f"outside {place} center", ncols=across, **options)
            width = legend.get_window_extent().width / self.figure.dpi
            if across == 1 or width <= self.figure.get_figwidth() - 0.1:
                break
            legend.remove()
        return legend

    def _checked(self, given: list[Axes], count: int) -> list[Axes]:
        if len(given) != count or not all(isinstance(axes, Axes) for axes in given):
            raise InputError(
                f"This figure has {count} panels, so ax must be {count} matplotlib Axes, but it is "
                f"{len(given)}. Make them with matplotlib.pyplot.subplots(1, {count})."
            )
        self.figure = given[0].figure.figure  # The whole one, if that is a subfigure.
        return given


@contextlib.contextmanager
def drawing(size: Size, given: GivenAxes) -> Iterator[Canvas]:
    canvas = Canvas(size, given)
    with matplotlib.rc_context(None if size is None else _PRINT):
        yield canvas
    if size is not None:
        for axes in canvas.figure.axes:  # Ticks are made later, when the figure is saved.
            axes.tick_params(which="both", labelsize=_SMALL_TEXT, width=0.6, pad=2)
            for axis in (axes.xaxis, axes.yaxis):
                axis.get_offset_text().set_size(_SMALL_TEXT)


def _width(size: object) -> float | None:
    if size is None or (isinstance(size, str | int) and size in _WIDTHS):
        return _WIDTHS.get(size)
    sides = size if isinstance(size, tuple | list) else ()
    if len(sides) == 2 and all(isinstance(s, int | float) and 0 < s < math.inf for s in sides):
        return sides[0]
    raise InputError(
        f'size must be "one-column", "two-column" or (width, height) in inches, but is {size!r}.'
    )
