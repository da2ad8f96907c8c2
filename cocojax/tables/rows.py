"""Cutting text into rows of cells."""

import csv
import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from cocojax.core.errors import InputError
from cocojax.tables.cells import SPACES, is_note, is_number, is_value
from cocojax.tables.options import WHITESPACE

_DELIMITERS, _QUOTED = "\t;|,", '"[^"]*"'
_TWO_HALVES = re.compile(r"\d+\s+[-+]?\d+")
_WINDOW_BYTES = 2**14


class Row(NamedTuple):
    """`line` counts from 1. `cells` has no empty ones at its end; `length` counts those too."""

    line: int
    cells: list[str]
    length: int
    is_comment: bool
    text: str

    @property
    def is_quoted(self) -> bool:
        return self.text.count('"') >= 2 * len(self.cells)

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def split_rows(source: str, text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not blank. A comment's cells come without its #."""
    lines = list(io.StringIO(text, newline=None))
    if delimiter == WHITESPACE:
        lines = [line.replace("\t", " ").strip(SPACES) + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for raw in reader:
            if "".join(raw).strip(SPACES):
                cells = [cell.strip(SPACES) for cell in raw]
                # A row that is labelled #7 is no comment.
                is_comment = bool(re.match(r"#(?!\d+$)", cells[0])) and not is_value(cells[0])
                if is_comment:
                    cells[0] = cells[0].lstrip("# ")
                    cells = cells[1:] if delimiter == WHITESPACE and not cells[0] else cells
                length = len(cells)
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield Row(line, cells, length, is_comment, lines[line - first_line])
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, row {line}: {error}. Look for an unclosed quote.") from None


def find_delimiter(source: str, text: str) -> str:
    """Of those in most of the last rows, the one that leaves the most numbers."""
    text = re.sub(_QUOTED, lambda quoted: " ".join(quoted[0].splitlines()), text)
    lines = [
        line for line in re.split(r"[\r\n]", text) if re.search(r"\d", line) and line[0] != "#"
    ]
    lines = [line for line in lines if not is_note(line.lstrip('"'))] or lines
    lines = lines[len(lines) // 2 :][-20:]
    unquoted = [re.sub(_QUOTED, "", line) for line in lines]

    def cells(delimiter: str) -> list[list[str]]:
        return [row.cells for row in split_rows(source, "\n".join(lines), delimiter)]

    def numbers(delimiter: str) -> int:
        return sum(is_number(cell) for row in cells(delimiter) for cell in row)

    def is_even(delimiter: str) -> bool:
        return len(set(map(len, cells(delimiter)))) == 1

    present = [d for d in _DELIMITERS if 2 * sum(d in line for line in unquoted) >= len(lines) > 0]
    best = max(present or [",", WHITESPACE], key=numbers)
    if best == "," and present and any(_TWO_HALVES.fullmatch(c) for r in cells(",") for c in r):
        return WHITESPACE  # As in "0,1 0,2".
    if best == "\t" and is_even(WHITESPACE) and not is_even("\t"):
        return WHITESPACE  # Tabs that only align.
    return best


def filled_end(content: bytes, start: int, end: int, delimiter: str) -> int:
    """The offset before `end` from which there are only spaces, quotes and delimiters."""
    while end > start:
        begin = max(content.rfind(b"\n", start, max(end - _WINDOW_BYTES, 0)) + 1, start)
        if filled := content[begin:end].decode().rstrip(f'{delimiter}"{SPACES}'):
            return begin + len(filled.encode())
        end = begin
    return start


def without_blank_end(content: bytes, start: int, delimiter: str) -> bytes:
    """Less the blank rows at its end, unless a quote in them closes an earlier cell."""
    end = line_start(content, 2, filled_end(content, start, len(content), delimiter))
    return content if content.count(b'"', end) % 2 else content[:end]


def line_start(content: bytes, line: int, start: int = 0) -> int:
    """The offset of that line, counted from 1 at `start`, or else the end."""
    for _ in range(line - 1):
        if not (start := content.find(b"\n", start) + 1):
            return len(content)
    return start
