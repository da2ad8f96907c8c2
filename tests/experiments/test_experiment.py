"""Experiment files, and `cocojax sweep`."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.cli.main import main
from cocojax.experiments.names import ADVERSARIES, POLICIES
from tests import reference

EXAMPLES = Path(__file__).parents[2] / "examples"
PLAYERS = '\n[policies.p]\ntype = "lyapunov-hedge"\n[adversaries.a]\ntype = "paper-experts"\n'


@pytest.fixture
def experiment(tmp_path):
    def read(text):
        (tmp_path / "study.toml").write_text(text, "utf-8")
        return cj.Experiment(tmp_path / "study.toml")

    return read


@pytest.mark.slow
def test_the_example_with_tables_follows_the_papers_loop(tmp_path, capsys):
    command = ["sweep", str(EXAMPLES / "tables.toml"), "--out", str(tmp_path)]
    assert main([*command, "--dry-run"]) == 0
    assert "runs:   5\n" in capsys.readouterr().out
    assert not list(tmp_path.iterdir())
    assert main(command) == 0
    assert "costs.csv: 40 rows and 3 experts" in capsys.readouterr().out
    results = cj.load(tmp_path)
    assert results.expert_name.values.tolist() == [["motorway", "ring road", "train"]]
    costs, delays = (
        np.loadtxt(EXAMPLES / f, delimiter=",", skiprows=1) for f in ("costs.csv", "delays.csv")
    )
    weights = reference.algorithm_1(costs, delays, 1.0, 1.0, c=1)
    cell = results.sel(policy="hedge", beta=1, budget=1)
    assert_allclose(cell.ccv.item(), (weights * delays).sum(), rtol=1e-5)


@pytest.mark.parametrize(("name", "runs"), [("million", 10**6), ("paper", 7 * 64), ("rates", 96)])
@pytest.mark.slow
def test_the_other_examples_are_planned(name, runs):
    estimate = cj.Experiment(EXAMPLES / f"{name}.toml").estimate()
    assert estimate.runs == runs
    assert estimate.memory < 2e9


@pytest.mark.slow
def test_several_horizons_are_those_of_sweep_horizons_and_the_disk_is_foreseen(
    experiment, tmp_path
):
    study = experiment("horizon = [30, 20]\nseeds = 900\nrecord.every = 10" + PLAYERS)
    results = study.run(tmp_path / "out")
    expected = cj.sweep_horizons(
        study.policies,
        study.adversaries,
        [20, 30],
        900,
        record=lambda T: cj.Record(rounds=range(10, T + 1, 10)),
    )
    xr.testing.assert_equal(results, expected)
    used = sum(path.stat().st_size for path in (tmp_path / "out").rglob("*"))
    assert 0.6 < study.estimate().disk / used < 1.4


def test_every_built_in_player_can_be_named(experiment, tmp_path):
    np.save(tmp_path / "a.npy", np.ones((5, 2, 2)))
    (tmp_path / "at.csv").write_text("day;x;y\n" + "Mon;0,5;0,25\n" * 5)
    needed = {
        "table": 'costs = [[0.5, 1]]\nconstraints = [[1, 0]]\nexpert_names = ["a", "b"]',
        "replay": 'domain = {type = "ball", center = [0, 0], radius = 1}\n'
        'costs = {type = "squared-distance", center = {file = "at.csv", columns = ["y", "x"]}}\n'
        'constraints = {type = "affine", a = "a.npy", b = -1}',
    }
    tables = [f'[policies.{name}]\ntype = "{name}"' for name in POLICIES]
    tables += [f'[adversaries.{n}]\ntype = "{n}"\n{needed.get(n, "")}' for n in ADVERSARIES]
    study = experiment("\n".join(tables))
    for module, players in {cj.policies: study.policies, cj.adversaries: study.adversaries}.items():
        classes = filter(inspect.isclass, (getattr(module, name) for name in module.__all__))
        assert list(map(type, players.values())) == list(classes)
    assert study.adversaries["replay"].costs.center.tolist() == [[0.25, 0.5]] * 5
    assert study.adversaries["replay"].constraints.a.shape == (5, 2, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("horizn = 5" + PLAYERS, "unknown key 'horizn'. Did you mean 'horizon'?"),
        (PLAYERS.replace("lyapunov", "lyapnov"), "Did you mean 'lyapunov-hedge'?"),
        (PLAYERS + "perod = 3", "adversaries.a has an unknown key 'perod'. Did you mean 'period'?"),
        (PLAYERS + "seeds = 3", "Move it above all tables"),
        (PLAYERS + "period = [1, 2]", "put period under [axes]"),
        (PLAYERS + "[axes]\nbudgt = [1]", "Did you mean 'budget'?"),
        ('beta = "0.5"' + PLAYERS, "beta must be a number"),
        ("beta = [0.5, 2]" + PLAYERS, "beta must be a number in [0, 1]"),
        ("version = 2" + PLAYERS, "Upgrade cocojax"),
        ("horizon = " + PLAYERS, "not valid TOML"),
        ("", "There is no policy"),
    ],
)
def test_a_mistake_is_named_with_the_nearest_remedy(experiment, text, message):
    with pytest.raises(cj.InputError, match=f"study.toml.*{re.escape(message)}"):
        experiment(text).estimate()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Give --out"),
        (["--dry-run", "--device", "tpu"], "finds no device 'tpu'"),
        (["--dry-run", "--processes", "2"], "together"),
    ],
)
def test_bad_flags_exit_with_2(flags, message, capsys):
    assert main(["sweep", str(EXAMPLES / "paper.toml"), *flags]) == 2
    assert message in capsys.readouterr().err
