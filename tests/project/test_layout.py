"""The code keeps to the architecture page, and its public names to the API page."""

import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cocojax"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_the_table():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
    layers = [
        name.strip("/").replace("/", ".") for name in re.findall(r"`([\w/]+)", " ".join(rows))
    ]

    def depth(module):
        return next(
            i for i, layer in enumerate(layers) if f"{module}.".startswith(f"cocojax.{layer}.")
        )

    for path in {*(ROOT / "cocojax").rglob("*.py")} - {*(ROOT / "cocojax").glob("__*")}:
        own = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        assert not [name for name in imported_modules(path) if depth(name) < depth(own)], path


def test_only_their_own_package_imports_the_back_ends():
    importers = {
        path.parent.name
        for path in (ROOT / "cocojax").rglob("*.py")
        for name in imported_modules(path)
        if re.match(r"cocojax\.backends\.(xla|fused)\b", name)
    }
    assert importers == {"backends"}


@pytest.mark.parametrize(
    "module",
    ["", ".policies", ".adversaries", ".domains", ".functions", ".covers", ".protocols", ".plots"],
)
def test_the_public_names_are_those_of_the_api_page(module):
    page = (ROOT / "docs/api.md").read_text("utf-8")
    section = page.partition(f"## `cocojax{module}`\n")[2].partition("\n## ")[0]
    listed = re.findall(r"`(\w+)", " ".join(re.findall(r"^\| (`.*?) \|", section, re.M)))
    listed += [] if module else re.findall(r"^## `cocojax\.(?!plots)(\w+)`", page, re.M)
    assert sorted(listed) == sorted(importlib.import_module(f"cocojax{module}").__all__)
