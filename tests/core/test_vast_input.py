"""Input that is too large or too deep is refused quickly."""

from types import SimpleNamespace

import pytest

import cocojax as cj
from cocojax.cli.main import main
from cocojax.core import machine
from cocojax.policies import LyapunovHedge
from tests.instances import random_table

POLICY, EXPERTS = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
PLAYERS = '\npolicies.p.type = "lyapunov-hedge"\nadversaries.a.type = "paper-experts"\n'


VAST = {
    "rounds": lambda vast: cj.Record(rounds=vast),
    "seeds": lambda vast: cj.sweep(POLICY, EXPERTS, 9, seeds=vast),
    "beta": lambda vast: cj.sweep(POLICY, EXPERTS, 9, beta=vast),
    "axes": lambda vast: cj.sweep(POLICY, EXPERTS, 9, axes={"c": vast}),
    "rows": lambda vast: cj.sweep(POLICY, EXPERTS, 9, axes={"c": [vast]}),
    "samples": lambda vast: cj.sweep(POLICY, EXPERTS, 9, samples={"c": vast}),
    "horizons": lambda vast: cj.sweep_horizons(POLICY, EXPERTS, vast),
    "domain": lambda vast: cj.domains.Box(vast, vast),
    "parameter": lambda vast: cj.policies.LyapunovHedge(c=vast),
}


@pytest.mark.parametrize("name", VAST)
@pytest.mark.parametrize("stop", [10**12, 10**400], ids=["vast", "beyond a float"])
def test_a_vast_range_is_refused(name, stop):
    with pytest.raises(cj.InputError, match="GB here"):
        VAST[name](range(1, stop))


def test_what_can_be_listed_but_not_played_is_refused(monkeypatch, saved):
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(total=10**8))
    with pytest.raises(cj.InputError, match="999 horizons"):
        cj.sweep_horizons(POLICY, EXPERTS, range(1, 1000))
    with pytest.raises(cj.InputError, match="combinations"):
        cj.sweep(POLICY, EXPERTS, 9, axes={"c": range(1, 10**5), "period": range(1, 10**5)})
    with pytest.raises(cj.InputError, match="restarts"):
        cj.attack(POLICY, EXPERTS, 9, restarts=10**9)
    with pytest.raises(cj.InputError, match="Recording 1,000,000 rounds"):  # Each expert's costs.
        cj.simulate(POLICY, EXPERTS, 10**6, record=cj.Record(rounds="all"))
    path = saved("horizon = 10_000_000\nrecord.every = 2" + PLAYERS, "study.toml")
    with pytest.raises(cj.InputError, match=r"record\.every"):
        cj.Experiment(path).estimate()


@pytest.mark.parametrize("depth", [40, 50_000])
@pytest.mark.parametrize(
    "nested",
    [
        lambda n: f"beta = {'[' * n}1{']' * n}",
        lambda n: f"axes = {'{c = ' * n}1{'}' * n}",
        lambda n: f"axes{'.c' * n} = 1",
        lambda n: "axes" + " . 'c'.\"d\"" * n + " = 1",
        lambda n: f"[adversaries.b{'.source' * n}]",
    ],
    ids=["lists", "tables", "keys", "quoted keys", "sources"],
)
def test_a_deep_file_is_refused(nested, depth, saved):
    with pytest.raises(cj.InputError, match="deep"):
        cj.Experiment(saved(PLAYERS + nested(depth), "study.toml"))


EXPERIMENT = 'policies.p.type = "lyapunov-hedge"\nadversaries.a.type = "paper-experts"\n'


def test_a_vast_sweep_is_refused_with_its_size(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(total=10**9))
    (tmp_path / "study.toml").write_text(f"seeds = 1000000000\nbeta = [0.6, 0.9]\n{EXPERIMENT}")
    assert main(["sweep", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 2
    assert "1,000,000,000 seeds needs at least 100 GB" in capsys.readouterr().err
    with pytest.raises(cj.InputError, match="at least 100 GB"):
        cj.sweep(LyapunovHedge(), random_table(3), seeds=range(10**9))
