"""Reading a 10⁶ × 20 CSV file, against `pandas.read_csv`: `python -m benchmarks.reading`."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cocojax as cj
from benchmarks.processes import seconds_of

_BLOCK_ROWS, _BLOCKS = 10**4, 100
_FORMS = {
    "every digit": {"index": False},
    "six decimals": {"index": False, "float_format": "%.6f"},
    "dates, semicolons and decimal commas": {"float_format": "%.6f", "sep": ";", "decimal": ","},
}


def _measure(path: Path, form: dict) -> tuple[float, float]:
    values = np.random.default_rng(0).random((_BLOCK_ROWS, 20))
    block = pd.DataFrame(values, pd.date_range("2000", periods=_BLOCK_ROWS)).add_prefix("expert ")
    path.write_text(block[:0].to_csv(**form) + block.to_csv(header=False, **form) * _BLOCKS)
    dialect = {name: form[name] for name in ("sep", "decimal") if name in form}
    readers = partial(cj.read_table, path), partial(pd.read_csv, path, **dialect)
    if not np.allclose(readers[0](), np.tile(values, (_BLOCKS, 1)), rtol=0, atol=1e-6):
        raise SystemExit("The table was misread, so its time means nothing.")
    turns = [list(map(seconds_of, readers)) for _ in range(5)]
    return tuple(map(statistics.median, zip(*turns, strict=True)))


def main() -> None:
    print(f"| form | `read_table` s | pandas {pd.__version__} s | ratio |\n|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        for name, form in _FORMS.items():
            ours, theirs = _measure(Path(folder) / "table.csv", form)
            print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
