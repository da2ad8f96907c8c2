"""Saving, exporting and plotting results. Names that users typed stay text."""

import csv
import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax import plots
from cocojax.cli.main import main
from tests.instances import random_tables

POLICY, ADVERSARY = "=SUM(A1) $x^{ 50%", r"../_a&b\input"
EXPERTS = ["@a", "$b$", "_c", "d", "e", "-f"]


@pytest.fixture(scope="module")
def results():
    table = cj.adversaries.Table(*random_tables(40), EXPERTS)
    record = cj.Record(rounds=[10, 40], mean_action=True, samples=True)
    players = {POLICY: cj.policies.LyapunovHedge()}, {ADVERSARY: table, "other": table}
    return cj.sweep(*players, seeds=2, beta=[0.5, 1], record=record)


@pytest.fixture
def file(results, tmp_path):
    cj.save(results, tmp_path / "result.nc")
    return tmp_path / "result.nc"


def test_a_file_opens_whole_here_and_in_plain_xarray(results, file):
    xr.testing.assert_identical(cj.load(file), results)
    plain = xr.load_dataset(file)
    xr.testing.assert_equal(plain, results)
    assert (plain.attrs["format_version"], plain.attrs["precision"]) == (1, "float32")
    assert f"numpy {np.__version__}" in plain.attrs["versions"]
    assert json.loads(plain.attrs["experiment"])["beta"] == [0.5, 1]


def test_a_damaged_foreign_or_later_file_is_refused(results, file):
    content, plain = file.read_bytes(), xr.load_dataset(file)
    at = content.index(results.ccv.values.astype(np.float32).tobytes())
    file.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
    with pytest.raises(cj.InputError, match="damaged"):
        cj.load(file)
    for attrs, message in [({"format_version": 2}, "Upgrade"), ({"format": "x"}, "not written by")]:
        plain.assign_attrs(attrs).to_netcdf(file)
        with pytest.raises(cj.InputError, match=message):
            cj.load(file)


def test_csv_has_a_row_for_each_run_and_no_formula(results, file):
    out = file.with_name("runs.csv")
    assert main(["export", str(file), "--out", str(out), "--select", "beta=1"]) == 0
    rows = list(csv.DictReader(out.read_text("utf-8").splitlines()))
    assert_allclose([float(row["ccv"]) for row in rows], results.ccv.sel(beta=1).values.ravel())
    assert {(row["policy"], row["best_expert_name"], row["status"]) for row in rows} == {
        (f"'{POLICY}", "'-f", "ok")
    }


def test_latex_and_figures_show_names_as_typed(results, file):
    assert main(["export", str(file), "--out", str(file.with_name("means.tex"))]) == 0
    latex = file.with_name("means.tex").read_text("utf-8")
    assert r"../\_a\&b\textbackslash{}input & =SUM(A1) \$x\textasciicircum{}\{ 50\% &" in latex
    figure = plots.comparison(results.isel(adversary=0, beta=0))
    figure.draw_without_rendering()  # Unescaped, the names would be faulty mathematics.
    shown = [
        label.get_text().replace("\\", "").strip() for label in figure.axes[-1].get_xticklabels()
    ]
    assert shown == EXPERTS


@pytest.mark.parametrize(
    ("form", "start"), [("svg", b"<?xml"), ("pdf", b"%PDF"), ("png", b"\x89P")]
)
@pytest.mark.slow
@pytest.mark.sampled("svg-*")
def test_plot_draws_what_the_file_has_within_its_folder(file, form, start):
    assert main(["plot", str(file), "--format", form, "--out", str(file.parent / "figures")]) == 0
    drawn = list(file.parent.glob(f"figures/*.{form}"))
    assert sorted(p.name.split("_")[0] for p in drawn) == sorted(
        ["curves", "frontier", "scores"] * 2
    )
    assert all(path.read_bytes().startswith(start) for path in drawn)
