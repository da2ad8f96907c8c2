"""Users' names and attributes stay as they are in every kind of file, or are refused."""

import csv
import io

import pandas as pd
import pytest
import xarray as xr

import cocojax as cj
from cocojax.adversaries import Table
from cocojax.policies import LyapunovHedge
from cocojax.sweeps import study
from tests.instances import random_table


@pytest.fixture(scope="module")
def results():
    return cj.sweep(LyapunovHedge(), random_table(3), seeds=2)


def test_any_plain_attribute_is_saved(results, tmp_path):
    attrs = {"final": True, "note": None, "tags": [1, "a"], "grid": {"a": [1]}, "n": 3}
    marked = results.assign_attrs(attrs).assign(ccv=results.ccv.assign_attrs(checked=False))
    cj.save(marked, tmp_path / "result.nc")
    xr.testing.assert_identical(loaded := cj.load(tmp_path / "result.nc"), marked)
    assert loaded.attrs["final"] is marked.attrs["final"] is True


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.stack(run=["beta", "seed"]), "'run' is stacked"),
        (lambda ds: ds.assign({"ccv/T": ds.ccv}), "name 'ccv/T'"),
        (lambda ds: ds.assign_attrs(policy=LyapunovHedge()), "attributes 'policy'"),
    ],
)
def test_what_cannot_be_saved_is_named(results, change, message, tmp_path):
    with pytest.raises(cj.InputError, match=message):
        cj.save(change(results), tmp_path / "result.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("names", "experts"),
    [
        ([("a", 1)], "xy"),
        (["a\0b"], "xy"),
        (["a", 1], "xy"),
        (["\ud800"], "xy"),
        (["a"], ["x\0y", "z"]),
    ],
    ids=["tuple", "NUL", "mixed", "surrogate", "expert"],
)
def test_a_name_that_cannot_be_stored_fails_before_any_run(names, experts, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "play_blocks", lambda *_: pytest.fail("It was played."))
    table = Table([[0.1, 0.2]], [[0, 0]], list(experts))
    with pytest.raises(cj.InputError, match="cannot"):
        cj.sweep(dict.fromkeys(names, LyapunovHedge()), table, out=tmp_path / "out")


@pytest.mark.parametrize("name", ["a\r=1+1", "x;=1+1", 'x;"=1', "a\n @b", "\t-1", "x\t+1", "＝1"])
def test_no_cell_is_a_formula_however_a_spreadsheet_splits_the_row(results, name):
    text = cj.summary(results.assign_coords(policy=[name])).to_csv()
    assert len(pd.read_csv(io.StringIO(text))) == 1
    for delimiter in ",;\t":
        rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
        starts = [cell.lstrip()[:2] for row in rows for cell in row]
        assert not [start for start in starts if start.startswith(tuple("=+@＝")) or start == "-1"]


def test_latex_spells_out_what_pdflatex_cannot_read(results):
    def latex(name):
        return cj.summary(results.assign_coords(policy=[name])).to_latex()

    assert r"$\eta$$_0$ $\leq$ $\surd$T -{}-x caf" + "é" in latex("η₀ ≤ √T --x cafe\u0301\x07")
    assert latex("é").startswith(r"\begin")
    assert latex("道路").startswith(
        "% Compile with XeLaTeX or LuaLaTeX, and a font that has 路道\n"
    )
