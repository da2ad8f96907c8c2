"""A table of results, and its forms as text."""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from cocojax.comparison import latex
from cocojax.comparison.rows import METRICS, labels_of
from cocojax.core.errors import InputError, suggest
from cocojax.storage.spreadsheets import csv_text


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """Results with a row for each policy, adversary and β. It prints as a table.

    Attributes:
        frame: The numbers, in full.
        cells: The text that is printed.
    """

    frame: pd.DataFrame
    cells: pd.DataFrame

    def to_markdown(self) -> str:
        """A table with pipes, as GitHub reads it."""
        header, *rows = self._rows(lambda text: re.sub(r"([\\|*_`<\[$&~])", r"\\\1", text))
        lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
        return "\n".join(lines) + "\n"

    def to_latex(self, columns: Sequence[str] | None = None, *, standalone: bool = False) -> str:
        """A `tabular` for booktabs, with the least of each score in bold and remarks as notes.

        Args:
            columns: The titles of those to keep, such as ["policy", "regret", "CCV"].
            standalone: Give a whole document, which pdfLaTeX compiles.
        """
        cells = self.cells.map(lambda cell: " ".join(str(cell).split()))
        notes = list(cells.pop("remarks")) if "remarks" in cells else [""] * len(cells)
        if columns is None:
            columns = [title for title in cells.columns if any(cells[title])]
        columns = [columns] if isinstance(columns, str) else [c for c in columns if c != "remarks"]
        for title in columns or [""]:
            if title not in cells:
                raise InputError(f"There is no column {title!r}. {suggest(title, cells.columns)}")
        least = {title: self._least(title) for title in columns}
        table = latex.tabular(cells[columns], least, notes)
        return latex.with_engine_note(latex.document(table) if standalone else table)

    def to_csv(self) -> str:
        """`frame` as CSV. An apostrophe is added to a name that a spreadsheet would evaluate."""
        return csv_text(self.frame)

    def __repr__(self) -> str:
        rows = self._rows(str)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _repr_markdown_(self) -> str:
        return self.to_markdown()

    def _least(self, title: str) -> list[bool]:
        """Whether each row prints as the least score, among those that played the same problem."""
        name = next((n for n, start in METRICS.items() if str(title).startswith(start)), None)
        if name not in self.frame or "regret" not in self.frame:
            return [False] * len(self.cells)
        means = self.cells[title].astype(str).str.partition(" ± ")[0].str.replace("−", "-")
        values = pd.to_numeric(means, errors="coerce")
        keys = [self.frame[k].values for k in labels_of(self.frame) if k not in ("policy", "beta")]
        groups = values.groupby(keys or [np.zeros(len(values))], dropna=False)
        return list((values == groups.transform("min")) & (groups.transform("count") > 1))

    def _rows(self, escape: Callable[[str], str]) -> list[list[str]]:
        rows = [list(self.cells.columns), *self.cells.to_numpy().tolist()]
        return [[escape(" ".join(str(cell).split())) for cell in row] for row in rows]


def interval(mean: float, margin: float, most_decimals: int = 6) -> str:
    """Mean ± margin, with up to four digits of the mean and two of the margin.

    >>> interval(-1234.567, 43.21), interval(0.51234, math.nan), interval(3e-9, 1e-9)
    ('−1235 ± 43', '0.5123', '3.0e-09 ± 1e-09')
    """
    if not math.isfinite(mean):
        return ""
    decimals = min(_decimals(mean, 4), _decimals(margin, 2)) if mean else 0
    forms = (f".{max(min(decimals, most_decimals), 0)}f",) * 2
    if most_decimals >= 6 and 0 < abs(mean) < 1e-3:
        forms = (".1e", ".0e")
    text = re.sub("^-", "−", format(mean, "z" + forms[0]))
    return text if math.isnan(margin) else f"{text} ± {margin:{forms[1]}}"


def _decimals(value: float, digits: int) -> int:
    return digits - 1 - math.floor(math.log10(abs(value))) if 0 < abs(value) < math.inf else 99
