"""A table of results, and its forms as text."""

import dataclasses
import math
import re
from collections.abc import Callable

import pandas as pd

from cocojax.comparison import latex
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

    def to_latex(self) -> str:
        """A `tabular`, for a document that uses booktabs and the T1 font encoding."""
        rows = self._rows(latex.escaped)
        header, *body = (" & ".join(row) + r" \\" for row in rows)
        begin = rf"\begin{{tabular}}{{{'l' * len(rows[0])}}}"
        lines = [begin, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        return latex.with_engine_note("\n".join(lines) + "\n")

    def to_csv(self) -> str:
        """`frame`. A name that a spreadsheet would take for a formula gains an apostrophe."""
        return csv_text(self.frame)

    def __repr__(self) -> str:
        rows = self._rows(str)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _repr_markdown_(self) -> str:
        return self.to_markdown()

    def _rows(self, escape: Callable[[str], str]) -> list[list[str]]:
        rows = [list(self.cells.columns), *self.cells.to_numpy().tolist()]
        return [[escape(" ".join(str(cell).split())) for cell in row] for row in rows]


def interval(mean: float, margin: float, most_decimals: int = 6) -> str:
    """Four digits of the mean, or fewer where two of the margin are all that is known.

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
