"""The code keeps to the architecture page, and its public names to the API page."""

import ast
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("cocojax"):
            yield from node.module.split(".")[1:2] or (alias.name for alias in node.names)


def test_imports_point_down_the_table():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
    order = re.findall(r"`(\w+)", " ".join(rows))
    for path in (ROOT / "cocojax").rglob("*.py"):
        own = Path(path.relative_to(ROOT).parts[1]).stem
        if not own.startswith("__"):
            assert set(imported_modules(path)) <= set(order[order.index(own) :]), path


@pytest.mark.parametrize(
    "module", ["", ".policies", ".adversaries", ".domains", ".functions", ".covers", ".plots"]
)
def test_the_public_names_are_those_of_the_api_page(module):
    page = (ROOT / "docs/api.md").read_text("utf-8")
    section = page.partition(f"## `cocojax{module}`\n")[2].partition("\n## ")[0]
    listed = re.findall(r"`(\w+)", " ".join(re.findall(r"^\| (`.*?) \|", section, re.M)))
    listed += [] if module else re.findall(r"^## `cocojax\.(?!plots)(\w+)`", page, re.M)
    assert sorted(listed) == sorted(importlib.import_module(f"cocojax{module}").__all__)
