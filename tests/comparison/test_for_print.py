"""Figures at their printed size or in a user's axes, and tables for LaTeX."""

import itertools
import re
import shutil
import subprocess

import matplotlib.figure
import matplotlib.text
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax import plots
from cocojax.plots.shared import style
from cocojax.policies import AdaptiveHedge, CoverHedge, LyapunovHedge, YuNeely2020

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def results():
    policies, record = [LyapunovHedge(), AdaptiveHedge(), YuNeely2020()], cj.Record(rounds=[9, 20])
    options = {"axes": {"c": [0.01, 0.1, 1]}, "record": record}
    return cj.sweep_horizons(policies, cj.adversaries.PaperExperts(), [20, 40], 3, **options)


@pytest.fixture(scope="module")
def figures(results):
    """For each, its arguments and how many panels it has."""
    square, record = cj.adversaries.PlantedSmooth(), {"actions": True, "functions": True}
    out = cj.simulate(CoverHedge(points=64), square, 20, record=cj.Record(state=True, **record))
    family = cj.adversaries.PiecewiseExperts(3)
    found = cj.attack(LyapunovHedge(), family, 20, steps=2, restarts=2, record=cj.Record(**record))
    cell = results.sel(c=1, horizon=40)
    return {
        "attack": ([found], 5),
        "beta_sweep": ([cell.isel(policy=0)], 2),
        "comparison": ([cell], 2),
        "cover_weights": ([out.state], 1),
        "frontier": ([results.sel(horizon=40)], 1),
        "path": ([square.domain, out], 1),
        "rates": ([results.sel(c=1)], 3),
        "scores": ([results.sel(horizon=40)], 2),
        "violations": ([cell], 1),
    }


@pytest.mark.parametrize("name", plots.__all__)
def test_a_figure_fits_its_column_in_legible_embedded_text(name, figures, tmp_path):
    for size, width in {"one-column": 3.25, "two-column": 6.75}.items():
        figure = getattr(plots, name)(*figures[name][0], size=size)
        figure.savefig(tmp_path / "figure.pdf")
        content, box = (tmp_path / "figure.pdf").read_bytes(), figure.get_tightbbox()
        assert figure.get_figwidth() == width
        assert -0.01 < box.x0 < box.x1 < width + 0.01
        assert b"/FontFile2" in content
        assert b"/Type3" not in content
        sizes = {
            text.get_size() for text in figure.findobj(matplotlib.text.Text) if text.get_text()
        }
        assert sizes <= {7, 8}


@pytest.mark.parametrize("name", plots.__all__)
def test_a_figure_draws_in_the_axes_that_it_is_given(name, figures):
    (arguments, count), figure = figures[name], matplotlib.figure.Figure()
    *ours, other = figure.subplots(1, count + 1)
    assert getattr(plots, name)(*arguments, ax=ours if count > 1 else ours[0]) is figure
    assert [axes.has_data() for axes in (*ours, other)] == [True] * count + [False]
    assert not figure.legends
    with pytest.raises(cj.InputError, match=f"ax must be {count} matplotlib Axes"):
        getattr(plots, name)(*arguments, ax=[*ours, other])


def test_scores_and_the_frontier_follow_any_axis(results):
    means = results.sel(horizon=40, policy="LyapunovHedge").mean("seed").squeeze()
    axes = plots.scores(results.sel(horizon=40)).axes[1]
    assert (axes.get_xlabel(), axes.get_xscale()) == ("c", "log")
    assert_allclose(axes.lines[0].get_xydata().T, [means.c, means.ccv], rtol=1e-5)
    lines, labels = plots.frontier(results.sel(horizon=40), "c").axes[0].get_legend_handles_labels()
    assert labels == ["LyapunovHedge, c = 0.01 to 1", "AdaptiveHedge", "YuNeely2020"]
    assert_allclose(lines[0].get_xydata().T, [means.ccv, means.regret], rtol=1e-4)
    assert plots.scores(results.sel(c=1), along="horizon").axes[0].get_xlabel() == "T"
    with pytest.raises(cj.InputError, match="no axis 'eta'"):
        plots.scores(results, along="eta")
    with pytest.raises(cj.InputError, match="size must be"):
        plots.scores(results.sel(horizon=40), size="wide")


def test_no_two_of_the_field_look_alike_in_grey():
    markers = [style(index)["marker"] for index in range(len(cj.policies.__all__) + 4)]
    assert all(a != b for a, b in itertools.combinations(markers, 2))


def test_the_least_score_of_each_problem_is_bold(results):
    report = cj.summary(results.sel(c=1))
    lines = report.to_latex(["policy", "horizon", "CCV"]).splitlines()
    least = report.frame.ccv == report.frame.groupby("horizon").ccv.transform("min")
    assert [r"\textbf" in line for line in lines[4:10]] == least.tolist()
    assert re.fullmatch(r"YuNeely2020\$\^\{a\}\$ & 40 & .*\$\\pm\$.*", lines[9])
    assert "$^{a}$assumes fixed constraints" in lines[-2]
    with pytest.raises(cj.InputError, match="no column 'ccv'"):
        report.to_latex(["ccv"])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_a_table_compiles_alone_and_with_nothing_but_booktabs(results, tmp_path):
    results = results.assign_coords(policy=["a_b & 50%", "η₀ <x>", "[c]"])
    report = cj.summary(results.assign(regret=results.regret * np.float32(1e-9)))
    assert r"$\cdot 10^{-" in report.to_latex()
    head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    for text in (report.to_latex(standalone=True), head + report.to_latex() + r"\end{document}"):
        (tmp_path / "t.tex").write_text(text, "utf-8")
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "t.tex"]
        assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
