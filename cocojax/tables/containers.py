"""The binary formats: NumPy's and MATLAB's arrays, and Excel's workbooks."""

import contextlib
import csv
import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cocojax.core.errors import InputError, suggest
from cocojax.tables.cells import SPACES, is_label
from cocojax.tables.files import check_size
from cocojax.tables.options import ReadingOptions, spelled

_ZIP, _MATLAB, _HDF5 = b"PK\x03\x04", b"MATLAB 5.0", b"\x89HDF"
# MATLAB puts a header of this length before an HDF5 file.
_MATLAB_HEADER = 512
_NUMERIC = ("double", "single", "int", "uint", "logical")
_OTHERS = {
    b"\xd0\xcf\x11\xe0": "an .xls file, or a workbook with a password",
    b"PAR1": "a Parquet file",
    _HDF5: "an HDF5 file",
    b"BZh9": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
}
_FORMATS = "Save it as CSV, .xlsx, .npy, .npz or .mat."


def unpacked(
    source: str, content: bytes, options: ReadingOptions, role: str | None = None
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
    if content.startswith(_HDF5, _MATLAB_HEADER):
        with _reading(source, "a whole MATLAB file"):
            return _matlab_hdf5(source, file, options, role)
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


def _chosen(source: str, names: Sequence[str], options: ReadingOptions, role: str | None) -> str:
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


def _matlab(
    source: str, file: io.BytesIO, options: ReadingOptions, role: str | None
) -> tuple[str, Any]:
    import scipy.io  # Slow to import.

    listed = scipy.io.whosmat(file)
    sizes = {name: math.prod(shape) for name, shape, kind in listed if kind.startswith(_NUMERIC)}
    name = _chosen_array(source, sizes, options, role)
    return f"{source}[{name}]", scipy.io.loadmat(file, variable_names=[name])[name]


def _matlab_hdf5(
    source: str, file: io.BytesIO, options: ReadingOptions, role: str | None
) -> tuple[str, Any]:
    import h5py  # Slow to import.

    def is_array(name: str) -> bool:
        """And held in this file: a link, or external storage, would read another."""
        if not isinstance(store.get(name, getlink=True), h5py.HardLink):
            return False
        array = store[name]
        if not isinstance(array, h5py.Dataset) or array.is_virtual or array.external:
            return False
        kind = np.bytes_(array.attrs.get("MATLAB_class", "double")).decode()
        return kind.startswith(_NUMERIC) and "MATLAB_empty" not in array.attrs

    with h5py.File(file) as store:
        sizes = {name: store[name].size for name in filter(is_array, store)}
        name = _chosen_array(source, sizes, options, role)
        if store[name].dtype.names:
            raise InputError(f"{source}[{name}] holds complex numbers. Save real ones.")
        return f"{source}[{name}]", np.transpose(store[name][()])  # MATLAB stores by columns.


def _chosen_array(
    source: str, sizes: dict[str, int], options: ReadingOptions, role: str | None
) -> str:
    """A single number is taken only if there is nothing else."""
    tables = [name for name, size in sizes.items() if size > 1 or name == options.sheet]
    name = _chosen(source, tables or list(sizes), options, role)
    check_size(source, 8 * sizes[name])
    return name


def _workbook(
    source: str, file: io.BytesIO, options: ReadingOptions, role: str | None
) -> tuple[str, str]:
    import openpyxl  # Slow to import.

    def written(value: Any) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", options.decimal or ".")
        return "" if value is None else re.sub(f"[{SPACES}]+", " ", str(value)).strip(" ")

    def rows(sheet: Any, values_only: bool = True) -> Iterator[Any]:
        sheet.reset_dimensions()  # The stated ones may be wrong, or vast.
        return sheet.iter_rows(values_only=values_only)

    def may_be_meant(sheet: Any) -> bool:
        """A sheet of words alone, such as a read-me, is no table."""
        filled = filter(None, (written(value) for row in rows(sheet) for value in row))
        return sheet.title == options.sheet or not all(map(is_label, filled))

    def opened(data_only: bool) -> Any:
        return contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only))

    def uncomputed(name: str) -> Iterator[str]:
        """The cells whose formula has no stored value. An empty text is a value."""
        if any(None in row for row in rows(book[name])):
            for stored, typed in zip(
                rows(book[name], False), rows(formulas[name], False), strict=True
            ):
                for value, cell in zip(stored, typed, strict=True):
                    if cell.data_type == "f" and value.value is None and value.data_type == "n":
                        yield cell.coordinate

    with opened(True) as book, opened(False) as formulas:
        sheets = [s.title for s in book.worksheets if may_be_meant(s) or any(uncomputed(s.title))]
        name = _chosen(source, sheets, options, role)
        if place := next(uncomputed(name), None):
            raise InputError(
                f"{source}[{name}], cell {place}: the formula has no stored value. Open the "
                "workbook in a spreadsheet program, and save it again."
            )
        cells = [list(map(written, row)) for row in rows(book[name])]
    # A sheet leaves out the empty cells at the end of a row.
    width = max((index + 1 for row in cells for index, cell in enumerate(row) if cell), default=0)
    check_size(source, width * len(cells))
    text = io.StringIO()
    padded = (row[:width] + [""] * (width - len(row)) for row in cells)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    return f"{source}[{name}]", text.getvalue()
