"""The public readers."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from cocojax.core.errors import InputError
from cocojax.runtime.paths import user_path
from cocojax.tables.columns import Columns, no_such_column
from cocojax.tables.containers import unpacked
from cocojax.tables.files import as_utf8, first_lines, read_bytes
from cocojax.tables.frames import read_frame
from cocojax.tables.matching import matched
from cocojax.tables.options import Column, ReadingOptions, spelled
from cocojax.tables.text import read_plain_text, read_text

Source = str | os.PathLike[str] | pd.DataFrame | pd.Series | np.ndarray


def read_table(
    source: Source,
    *,
    header: bool | None = None,
    skip: int | None = None,
    labels: Column | Sequence[Column] | None = None,
    drop: Column | Sequence[Column] | None = None,
    columns: Column | Sequence[Column] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    footer: int | None = None,
) -> pd.DataFrame:
    """A table of finite numbers, with a row for each round and a column for each expert.

    The layout is inferred from the content. Where it is ambiguous, the error names the option
    that decides it. Options give a column by its name, or by its number counted from 1.

    Args:
        source: A DataFrame, an array, or a file: delimited text, .xlsx, .npy, .npz or .mat, which
            may be packed with gzip, of up to 2 GB.
        header: Whether the first row under any title names the columns.
        skip: How many lines at the top to skip.
        labels: The columns of numbers that label the rows, or [] for none.
        drop: Columns to leave out.
        columns: The only columns to keep, in this order.
        delimiter: A character, "tab" or "space".
        decimal: "." or ",". The other may then separate thousands.
        encoding: The encoding of text with no byte-order mark. By default it is detected.
        sheet: The name of a workbook's sheet, or of an array in a .npz or .mat file.
        footer: How many rows at the end are totals, to be left out. With 0, none is looked for.

    Returns:
        The numbers, under the file's names and row labels. `attrs["description"]` says what was
        read and what was ignored.

    Examples:
        >>> import cocojax as cj
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"day": ["Mon", "Tue"], "road": [0.2, 0.3], "rail": [0.6, 0.5]})
        >>> cj.read_table(frame, drop="rail").to_dict("list")
        {'road': [0.2, 0.3]}
    """
    given = {"header": header, "skip": skip, "labels": labels, "drop": drop, "columns": columns}
    given |= {"delimiter": delimiter, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    options = ReadingOptions.of(given | {"footer": footer})
    found, frame = _read(source, options, None)
    _check_used(options, [found])
    return frame


def read_tables(
    costs: Source,
    constraints: Source | Sequence[Source],
    *,
    match: Literal["name", "position"] = "name",
    **options: Any,
) -> tuple[pd.DataFrame, Any]:
    """Two tables with the same rounds and experts, for `Table(*read_tables(...))`.

    Args:
        costs: A source, as in `read_table`. In a file that holds several tables, the one named
            costs is taken.
        constraints: A source too. A single row holds in every round. A list of files, one for each
            constraint, gives a list of tables.
        match: By "name", columns are paired by name where both have names, and row labels must
            agree. By "position", names and labels are ignored.
        **options: Those of `read_table`, for both. One that takes a single value may have a pair. A
            column in `drop` or `labels` need be in only one of the two.

    Examples:
        >>> import cocojax as cj
        >>> import pandas as pd
        >>> costs = pd.DataFrame({"road": [0.2, 0.3], "rail": [0.6, 0.5]})
        >>> delays = pd.DataFrame({"rail": [0.0, 0.0], "road": [0.5, 0.1]})
        >>> cj.read_tables(costs, delays)[1].to_numpy().tolist()
        [[0.5, 0.0], [0.1, 0.0]]
    """
    if match not in ("name", "position"):
        raise InputError(f"match must be 'name' or 'position', but is {match!r}.")
    each = ReadingOptions.pair(options)
    listed: Any = constraints
    several = isinstance(listed, list | tuple) and all(
        isinstance(part, str | os.PathLike | pd.DataFrame) for part in listed or [None]
    )
    first, ours = _read(costs, each[0], "costs")
    read = [_read(part, each[1], "constraints") for part in (listed if several else [listed])]
    _check_used(each[0], [first, *(found for found, _ in read)])
    frames = []
    for found, frame in read:
        ours, theirs = matched(ours, frame, [first.source, found.source], match == "name")
        frames.append(theirs)
    return ours, frames if several else frames[0]


def read_array(path: Path, options: ReadingOptions) -> tuple[np.ndarray, str]:
    """A table, or an array with more axes, and a description of it."""
    source, part = unpacked(str(path), content := read_bytes(path), options)
    if isinstance(part, np.ndarray) and options == ReadingOptions(sheet=options.sheet):
        return part, f"{source}: an array of shape {part.shape}."
    found, frame = _parsed(path, source, content if part is None else part, options)
    _check_used(options, [found])
    return frame.to_numpy(), frame.attrs["description"].replace(" expert", " column", 1)


def _read(
    source: Source, options: ReadingOptions, role: str | None
) -> tuple[Columns, pd.DataFrame]:
    if not isinstance(source, str | os.PathLike):
        return read_frame(role or "The table", source, options)
    path = user_path(source)
    if not options.encoding and (plain := read_plain_text(path, first_lines(path), options)):
        return plain
    name, part = unpacked(str(path), content := read_bytes(path), options, role)
    return _parsed(path, name, content if part is None else part, options)


def _parsed(
    path: Path, source: str, part: np.ndarray | str | bytes, options: ReadingOptions
) -> tuple[Columns, pd.DataFrame]:
    if isinstance(part, np.ndarray):
        return read_frame(source, part, options)
    if isinstance(part, str):
        return read_text(source, part.encode(), dataclasses.replace(options, delimiter="\t"))
    content, assumed = as_utf8(path, part, options.encoding)
    found, frame = read_text(source, content, options)
    if assumed:
        tip = spelled("encoding", "cp1250")
        frame.attrs["description"] += (
            f" Taken as Windows-1252; for another code page, pass one like {tip}."
        )
    return found, frame


def _check_used(options: ReadingOptions, tables: Sequence[Columns]) -> None:
    names = [name for table in tables for name in table.names or () if name]
    widest = max(table.width for table in tables)
    for column in (*(options.drop or ()), *(options.labels or ()), *(options.columns or ())):
        if column not in names and not (str(column).isdecimal() and 1 <= int(column) <= widest):
            raise no_such_column(" or ".join(table.source for table in tables), column, names)
