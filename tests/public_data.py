"""Public data sets are not part of the project. Tests that need one skip without it."""

import os
from pathlib import Path

import pytest

FOLDER = Path(os.environ.get("COCOJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))


def public_file(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"{name} is absent; set COCOJAX_DATA to a folder that holds it")
    return (FOLDER / name).resolve()
