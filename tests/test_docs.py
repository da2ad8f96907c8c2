"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cocojax as cj
from tests.public_data import public_file

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in re.findall(r'(?:read_csv|loadtxt)\("(.*?)"', code_of(page)):
        (tmp_path / name).symlink_to(public_file(name))
    exec(compile(code_of(page), page.name, "exec"), {"__name__": __name__})


def test_the_experiment_files_are_read(tmp_path):
    frame = pd.DataFrame({"remarks": "fine", "a": [0.1, 0.2], "b": 0.0})
    frame.to_excel(tmp_path / "costs.xlsx", index=False)
    np.save(tmp_path / "targets.npy", frame[["a", "b"]])
    for name in ("delays.csv", "normals.csv"):
        frame.to_csv(tmp_path / name, index=False)
    page = (ROOT / "docs/file-formats.md").read_text("utf-8")
    (tmp_path / "study.toml").write_text("".join(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)))
    adversaries = cj.Experiment(tmp_path / "study.toml").adversaries
    assert [adversary.horizon for adversary in adversaries.values()] == [2, 2]


def test_the_links_resolve():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in slugs, f"{page.name}: {path}#{anchor}"
