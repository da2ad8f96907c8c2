"""The manual's code runs, its links lead somewhere, and the docstrings are whole."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cocojax as cj
from tests.public_data import public_file

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def data_in(code):
    return re.findall(r'(?:read_csv|loadtxt)\("(.*?)"', code)


def cases():
    """Each page's code, and again with the blocks that read public data, which may be absent."""
    for page in filter(blocks_of, PAGES):
        if page.name == "problems.md":
            continue
        plain = [block for block in blocks_of(page) if not data_in(block)]
        yield pytest.param("\n".join(plain), id=page.name)
        if plain != blocks_of(page):
            yield pytest.param("\n".join(blocks_of(page)), id=f"{page.name} with data")


@pytest.mark.parametrize("code", list(cases()))
@pytest.mark.slow
def test_the_code_runs(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "cj.compare(mine" in code:  # The whole field takes long to compile, and is tested elsewhere.
        monkeypatch.setattr(cj.policies, "__all__", ["AdaptiveHedge"])
    for name in data_in(code):
        (tmp_path / name).symlink_to(public_file(name))
    exec(compile(code, "the page", "exec"), {"__name__": __name__})


@pytest.mark.parametrize("field", ["three rivals", "the whole field"])
@pytest.mark.parametrize("code", blocks_of(ROOT / "docs/problems.md"), ids=lambda code: code[2:12])
@pytest.mark.slow
@pytest.mark.sampled("*-three rivals")
def test_each_standard_instance_meets_the_field_in_15_lines(code, field, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if field == "three rivals":
        monkeypatch.setattr(cj.policies, "__all__", ["NeelyYu2017", "Recoo", "TemperedOGD"])
    exec(compile(code, "the page", "exec"), names := {"__name__": __name__})
    assert len(code.splitlines()) <= 15
    if "comparison" in names:
        assert len(frame := names["comparison"].frame) >= min(12, len(cj.policies.__all__))
        assert frame.regret.notna().all()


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


def documented():
    """The public functions, and the classes that a user builds."""
    yield from (cj.Learner, cj.Record, cj.Experiment)
    for name in ("", ".policies", ".adversaries", ".domains", ".functions", ".covers", ".plots"):
        module = importlib.import_module(f"cocojax{name}")
        for item in map(vars(module).get, module.__all__):
            is_built = dataclasses.is_dataclass(item) and name not in ("", ".covers")
            if inspect.isfunction(item) or is_built:
                yield item


def test_each_docstring_has_its_arguments_and_an_example():
    for item in documented():
        listed = re.findall(r"^    \**(\w+): ", section(item, "Args"), re.MULTILINE)
        assert listed == list(inspect.signature(item).parameters), item
        assert f".{item.__name__}(" in section(item, "Examples"), item


def section(item, title):
    return inspect.getdoc(item).partition(f"\n{title}:\n")[2].partition("\n\n")[0]


def test_a_rivals_provenance_is_stated_only_in_its_guarantee():
    for name in cj.policies.__all__:
        policy = getattr(cj.policies, name)()
        assert policy.guarantee.provenance
        assert not re.search("(?i)provenance|second-hand|recalled", policy.__doc__)
