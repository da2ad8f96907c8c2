"""The binary formats: NumPy's and MATLAB's arrays, and Excel's workbooks."""

import contextlib
import csv
import io
import math
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cocojax.errors import InputError, suggest
from cocojax.tables.cells import is_label
from cocojax.tables.files import check_size
from cocojax.tables.options import Options, spelled

_ZIP, _MATLAB, _MATLAB_HDF5 = b"PK\x03\x04", b"MATLAB 5.0", b"MATLAB 7.3"
_OTHERS = {
    b"\xd0\xcf\x11\xe0": "an .xls file, or a workbook with a password",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"BZh9": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    _MATLAB_HDF5: "in MATLAB's format 7.3; use save -v7",
}
_FORMATS = "Save it as CSV, .xlsx, .npy, .npz or .mat."


def unpacked(
    source: str, content: bytes, options: Options, role: str | None = None
) -> tuple[str, np.ndarray | str | None]:
    """The chosen part's name, and its array or its tab-separated text. None if `content` is text.

    Among several parts, one that is named after its `role` needs no option.
    """
    for start, kind in _OTHERS.items():
        if content.startswith(start):
            raise InputError(f"{source} is {kind}. {_FORMATS}")
    file = io.BytesIO(content)
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        with _reading(source, "an array of numbers"):
            return source, np.load(file, allow_pickle=False)
    if content.startswith(_MATLAB):
        with _reading(source, "a whole MATLAB file"):
            return _matlab(source, file, options, role)
    if not content.startswith(_ZIP):
        return source, None
    with _reading(source, "a whole .xlsx or .npz file"), zipfile.ZipFile(file) as bundle:
        check_size(source, sum(member.file_size for member in bundle.infolist()))
        if "xl/workbook.xml" in bundle.namelist():
            return _workbook(source, file, options, role)
        arrays = [name[:-4] for name in bundle.namelist() if name.endswith(".npy")]
        name = _chosen(source, arrays, options, role)
        with bundle.open(f"{name}.npy") as member:
            return f"{source}[{name}]", np.lib.format.read_array(member, allow_pickle=False)


@contextlib.contextmanager
def _reading(source: str, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # Of styles and the like.
            yield
    except InputError:
        raise
    except Exception as error:  # These libraries report damage in many ways.
        raise InputError(f"{source} is not {kind} ({error}). Save it again.") from None


def _chosen(source: str, names: Sequence[str], options: Options, role: str | None) -> str:
    if not names:
        raise InputError(f"{source} holds no table of numbers. Give at least one round.")
    if options.sheet is not None and options.sheet not in names:
        raise InputError(
            f"{source} has no table {options.sheet!r}. {suggest(options.sheet, names)}"
        )
    fitting = [name for name in names if name == options.sheet]
    fitting = fitting or [name for name in names if len(names) == 1 or name.lower() == role]
    if not fitting:
        raise InputError(
            f"{source} holds several tables: {', '.join(names)}. Choose one, as in "
            f"{spelled('sheet', names[0])}."
        )
    return fitting[0]


def _matlab(source: str, file: io.BytesIO, options: Options, role: str | None) -> tuple[str, Any]:
    import scipy.io  # Slow to import.

    listed = scipy.io.whosmat(file)
    numeric = ("double", "single", "int", "uint", "logical")
    sizes = {name: math.prod(shape) for name, shape, kind in listed if kind.startswith(numeric)}
    tables = [name for name, size in sizes.items() if size > 1 or name == options.sheet]
    name = _chosen(source, tables or list(sizes), options, role)
    check_size(source, 8 * sizes[name])
    return f"{source}[{name}]", scipy.io.loadmat(file, variable_names=[name])[name]


def _workbook(source: str, file: io.BytesIO, options: Options, role: str | None) -> tuple[str, str]:
    import openpyxl  # Slow to import.

    def written(value: Any) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", options.decimal or ".")
        return "" if value is None else " ".join(str(value).split())

    def rows(sheet: Any) -> Iterator[Any]:
        sheet.reset_dimensions()  # The stated ones may be wrong, or vast.
        return sheet.iter_rows(values_only=True)

    def may_be_meant(sheet: Any) -> bool:
        """A sheet of words alone, such as a read-me, is no table."""
        filled = filter(None, (written(value) for row in rows(sheet) for value in row))
        return sheet.title == options.sheet or not all(map(is_label, filled))

    with contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        name = _chosen(source, [s.title for s in book.worksheets if may_be_meant(s)], options, role)
        cells = [list(map(written, row)) for row in rows(book[name])]
    # A sheet leaves out the empty cells at the end of a row.
    width = max((index + 1 for row in cells for index, cell in enumerate(row) if cell), default=0)
    check_size(source, width * len(cells))
    text = io.StringIO()
    padded = (row[:width] + [""] * (width - len(row)) for row in cells)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    return f"{source}[{name}]", text.getvalue()
