"""What the code assumes of its machine, its peers, and the programs that open its files."""

import csv
import io
import socket
from types import SimpleNamespace

import jax
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import Table
from cocojax.cli.main import main
from cocojax.core import machine
from cocojax.policies import LyapunovHedge
from cocojax.sweeps import study
from tests.engine.test_wrong_runs import Gambles
from tests.instances import RootCosts, random_table
from tests.processes import finished, sweeping

EXPERIMENT = 'policies.p.type = "lyapunov-hedge"\nadversaries.a.type = "paper-experts"\n'


@pytest.mark.parametrize(
    ("process", "taken", "message"),
    [(0, True, "cannot listen on"), (1, False, "within 2 s"), (0, False, "within 2 s")],
    ids=["port in use", "no coordinator", "no peer"],
)
@pytest.mark.slow
def test_a_failure_to_join_is_one_message(process, taken, message, tmp_path):
    (tmp_path / "study.toml").write_text(EXPERIMENT)
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{holder.getsockname()[1]}"
        if taken:
            holder.listen()
        elif process == 0:
            holder.close()
        flags = ["--coordinator", address, "--bind", "127.0.0.1", "--processes", 2, "--timeout", 2]
        with sweeping(tmp_path / "study.toml", "--dry-run", *flags, "--process-id", process) as job:
            status, printed, errors = finished(job)
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors


@pytest.mark.parametrize(
    ("memberships", "files", "expected"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/job/cpu.max": "250000 100000",
                "slurm/job/step/cpu.max": "max 100000",
                "slurm/memory.max": "5000",
                "slurm/job/memory.max": "3000",
                "slurm/job/step/memory.max": "max",
            },
            (3, 3000),
        ),
        (
            "4:memory:/job/step\n2:cpu,cpuacct:/job\n0::/",
            {
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/job/cpu.cfs_quota_us": "50000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "memory/job/memory.limit_in_bytes": "2000",
                "memory/job/step/memory.limit_in_bytes": str(2**63),
            },
            (1, 2000),
        ),
        ("0::/not/mounted/here", {"cpu.max": "400000 100000", "memory.max": "7000"}, (4, 7000)),
        (None, {}, (64, 9000)),
    ],
    ids=["version 2", "version 1", "a container", "Windows"],
)
def test_cores_and_memory_keep_to_every_limit(memberships, files, expected, tmp_path, monkeypatch):
    for name, text in (files | ({"own": memberships} if memberships else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_MEMBERSHIPS", tmp_path / "own")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    monkeypatch.setattr(machine, "os", SimpleNamespace(cpu_count=lambda: 64))
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(total=9000))
    assert (machine.available_cores(), machine.host_memory()) == expected


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
@pytest.mark.sampled("unsafe_rbg")
@pytest.mark.slow
def test_draws_do_not_depend_on_the_batch_with_any_generator(generator):
    players = LyapunovHedge(), RootCosts(), 30
    usual = cj.sweep(*players, seeds=3).cost.values.ravel()
    with jax.default_prng_impl(generator):
        assert_allclose(cj.sweep(*players, seeds=[2, 1]).cost.squeeze(), usual[[2, 1]], rtol=1e-6)
        assert_allclose(cj.simulate(*players, jax.random.key(2)).cost, usual[2], rtol=1e-6)
        assert (
            len({cj.simulate(*players, k).cost.item() for k in jax.random.split(jax.random.key(0))})
            == 2
        )


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
@pytest.mark.sampled("rbg")
def test_nor_if_the_user_makes_such_keys(generator):
    def noise(seed):
        return jax.random.uniform(jax.random.split(jax.random.key(seed, impl=generator))[1], (2,))

    @jax.tree_util.register_static
    class Seeded:
        """Each round's cost draws its slope from a number of its own."""

        def problem(self, horizon):
            return cj.Problem(cj.domains.Box([1, 1], 2), horizon, lipschitz=2.0)

        def draw(self, key, index):
            seed = jax.random.randint(key, (), 0, 1000)
            cost = cj.functions.Custom(lambda x, seed: noise(seed) @ x, seed)
            return cost, cj.functions.Affine(noise(index), -9.0)

    players = cj.policies.NeelyYu2017(), Seeded(), 5
    swept = cj.sweep(*players, seeds=2).squeeze()
    for seed in range(2):
        out = cj.simulate(*players, jax.random.key(seed), record=cj.Record(functions=True))
        assert_allclose(out.constraints.a, [noise(index) for index in range(5)])
        assert_allclose(out.best_cost, sum(noise(int(s)).sum() for s in out.costs.data), rtol=1e-5)
        assert_allclose([swept.cost[seed], swept.regret[seed]], [out.cost, out.regret], rtol=1e-5)


def test_a_key_in_a_learners_state_is_restored(tmp_path):
    """This is what needs the lowest jax that the project declares."""
    problem = cj.adversaries.expert_problem(2, 4)
    first, second = (cj.Learner(Gambles(), problem, key=jax.random.key(seed)) for seed in (1, 2))
    first.save(tmp_path / "state.npz")
    assert first.state[1] != second.state[1]
    second.restore(tmp_path / "state.npz")
    assert first.state[1] == second.state[1]


def test_a_vast_sweep_is_refused_with_its_size(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: SimpleNamespace(total=10**9))
    (tmp_path / "study.toml").write_text(f"seeds = 1000000000\nbeta = [0.6, 0.9]\n{EXPERIMENT}")
    assert main(["sweep", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 2
    assert "1,000,000,000 seeds needs at least 100 GB" in capsys.readouterr().err
    with pytest.raises(cj.InputError, match="at least 100 GB"):
        cj.sweep(LyapunovHedge(), random_table(3), seeds=range(10**9))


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
