"""`load(save(ds))` is `ds`, and a path names the file that is there now."""

import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import PaperExperts
from cocojax.cli.main import main
from cocojax.policies import LyapunovHedge
from cocojax.storage import netcdf_writing
from tests.instances import random_table

PLAYERS = LyapunovHedge(), random_table(9, 3)
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def results():
    return cj.sweep(*PLAYERS, seeds=3, beta=[0.9, 0.6], record=cj.Record(rounds=[4, 9]))


ATTRIBUTES = {
    "one name": ["pilot"],
    "numbers": [1, 2],
    "mixed": [1, "a", None, [True]],
    "pair": (1, 2.5),
    "by number": {1: "a", "(type)": (2,)},
    "count": 3,
    "vast": 10**30,
    "empty": "",
    "none": [],
    "bytes": b"\0\xff",
    "one entry": np.float32([0.1]),
    "matrix": np.eye(2, dtype=bool),
    "day": np.datetime64("2026-01-02"),
    "a/b": "slash",
    7: "a number as the name",
    "format": "mine",
    "json_attributes": "not JSON",
    "scale_factor": 100.0,
    "add_offset": np.float32(5),
    "_FillValue": 0,
    "missing_value": 0.0,
    "units": "days since 2000-01-01",
    "coordinates": "ccv",
    "dtype": "bool",
}


@pytest.mark.parametrize("lazy", [False, True])
def test_attributes_keep_their_values_and_types_and_change_no_number(lazy, results, tmp_path):
    noted = results.copy(deep=True).assign_attrs(ATTRIBUTES)
    for name in ("cost", "status", "seed"):
        noted[name].attrs.update(ATTRIBUTES)
    cj.save(noted.chunk(seed=2) if lazy else noted, tmp_path / "noted.nc")
    with cj.load(tmp_path / "noted.nc", lazy=lazy) as found:
        xr.testing.assert_equal(found, noted)
        for ours, expected in (found, noted), (found.cost, noted.cost), (found.seed, noted.seed):
            assert {k: repr(v) for k, v in ours.attrs.items()} == {
                k: repr(v) for k, v in expected.attrs.items()
            }
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "noted.nc"), noted)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_users_variables_keep_their_names_dtypes_and_digits(lazy, results, tmp_path):
    mine = results.assign(
        third=results.ccv / 3,
        narrow=results.ccv.astype(np.float32),
        late=results.ccv.where(results.seed < 2, 0.1),
        flag=results.ccv > 1,
        total=results.ccv.sum(),
    ).assign_coords({"my label": ("seed", [5.5, 6, 7]), "when": np.datetime64("2026-01-02", "ns")})
    cj.save(mine.chunk(seed=1) if lazy else mine, tmp_path / "mine.nc")
    found = cj.load(tmp_path / "mine.nc")
    xr.testing.assert_identical(found, mine)
    assert dict(found.dtypes) == dict(mine.dtypes)


def test_what_would_not_read_back_replaces_nothing(results, tmp_path, monkeypatch):
    cj.save(results, file := tmp_path / "result.nc")
    before = file.read_bytes()
    with pytest.raises(cj.InputError, match="'remark' does not read back"):
        cj.save(results.assign(remark=("seed", np.array(["a", None, "c"], object))), file)
    write = netcdf_writing.write_boxes
    monkeypatch.setattr(
        netcdf_writing,
        "write_boxes",
        lambda ds, *rest: write(ds, *rest) | {"ccv": [[[0] * 4, list(ds.ccv.shape), 0]]},
    )
    with pytest.raises(cj.InputError, match="'ccv' does not read back"):
        cj.save(results, file)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


@pytest.mark.skipif(os.name != "posix", reason="It needs modes and links.")
@pytest.mark.parametrize("name", ["result.nc", "runs.csv", "state.npz"])
def test_saving_keeps_the_permissions_and_writes_through_a_link(name, results, tmp_path):
    learner = cj.Learner(LyapunovHedge(), cj.adversaries.expert_problem(2, 4))
    save = learner.save if name.endswith("npz") else lambda path: cj.save(results, path)
    (target := tmp_path / f"real-{name}").write_bytes(b"old")
    target.chmod(0o640)
    (tmp_path / name).symlink_to(target.name)
    save(tmp_path / name)
    assert (tmp_path / name).is_symlink()
    assert target.stat().st_size > 100
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    for other in ("book.XLSX", "runs.csv.gz", "table.parquet"):
        with pytest.raises(cj.InputError, match="names a format that cannot be written"):
            save(tmp_path / other)
    with pytest.raises(cj.InputError, match="it is not a file"):
        save(tmp_path)


@pytest.mark.slow
def test_the_home_folder_is_the_same_to_every_function(results, tmp_path, monkeypatch):
    for folder in ("home", "work"):
        (tmp_path / folder).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "work")
    with cj.sweep(*PLAYERS, out="~/study", lazy=True) as lazy:
        xr.testing.assert_identical(cj.load("~/study"), lazy)
    cj.save(results, "~/saved.nc")
    learner = cj.Learner(LyapunovHedge(), cj.adversaries.expert_problem(2, 4))
    learner.save("~/state.npz")
    learner.restore("~/state.npz")
    (tmp_path / "home" / "costs.csv").write_text("a,b\n0.5,0.25\n")
    assert cj.read_table("~/costs.csv").shape == (1, 2)
    players = 'policies.p.type = "lyapunov-hedge"\nadversaries.a.type = "table"\n'
    files = "".join(f'adversaries.a.{key} = "~/costs.csv"\n' for key in ("costs", "constraints"))
    (tmp_path / "home" / "study.toml").write_text(f"budget = 1\n{players}{files}")
    assert cj.Experiment("~/study.toml").estimate().runs == 1
    assert main(["export", "~/saved.nc", "--out=~/means.md"]) == 0
    assert (tmp_path / "home" / "means.md").exists()
    assert not list(Path().iterdir())
    cj.save(results, "~no such user.nc")
    xr.testing.assert_identical(cj.load(tmp_path / "work" / "~no such user.nc"), results)


@pytest.mark.parametrize("how", ["replaced", "overwritten in place"])
def test_load_reads_the_file_that_is_there_while_an_earlier_one_is_open(how, results, tmp_path):
    file, other = tmp_path / "result.nc", results.isel(seed=[0])
    cj.save(results, file)
    cj.save(other, tmp_path / "other.nc")
    with cj.load(file, lazy=True) as earlier, xr.open_dataset(file):
        (os.replace if how == "replaced" else shutil.copyfile)(tmp_path / "other.nc", file)
        for lazy in (False, True):
            with cj.load(file, lazy=lazy) as now:
                xr.testing.assert_identical(now, other)
        with pytest.raises(cj.InputError, match="has been replaced or deleted"):
            earlier.ccv.compute()


@pytest.mark.skipif(os.name != "posix", reason="It needs flock.")
def test_a_lock_or_a_permission_is_not_damage(tmp_path, monkeypatch, played):
    import fcntl

    whole, file = cj.sweep(*PLAYERS, out=tmp_path), tmp_path / "result.nc"
    content, opening = file.read_bytes(), Path.open
    with file.open("r+b") as theirs:
        fcntl.flock(theirs, fcntl.LOCK_EX)
        xr.testing.assert_identical(cj.sweep(*PLAYERS, out=tmp_path), whole)
        theirs.truncate(3000)
        with pytest.raises(cj.InputError, match="while another program is writing it"):
            cj.sweep(*PLAYERS, out=tmp_path)
    file.write_bytes(content)

    def forbidden(path, *arguments, **options):
        if path.name == "result.nc":
            raise PermissionError(13, "Permission denied")
        return opening(path, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", forbidden)
        with pytest.raises(cj.InputError, match=r"Permission denied\. Check its permissions"):
            cj.sweep(*PLAYERS, out=tmp_path)
    assert (len(played), file.read_bytes()) == (1, content)


FULL_DISK = """
import resource, signal, sys, cocojax as cj
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
results = cj.load(sys.argv[1], lazy=True)
for limit in range(1000, 100_000, 9000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        cj.save(results, sys.argv[2])
    except cj.InputError as error:
        print(error)
"""


@pytest.mark.skipif(os.name != "posix", reason="It needs a limit on a file's size.")
@pytest.mark.slow
def test_a_write_that_fails_is_a_message_and_no_crash(tmp_path):
    command = [
        sys.executable,
        "-c",
        FULL_DISK,
        FIXTURES / "b113495" / "result.nc",
        tmp_path / "a.nc",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout.count("File too large")) == (0, 11), done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
def test_all_of_it_works_with_a_dask_client_open(results, tmp_path):
    import distributed

    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster),
    ):
        grid = {"beta": [0.9, 0.6], "record": cj.Record(rounds=[4, 9]), "out": tmp_path / "study"}
        cj.sweep(*PLAYERS, seeds=2, **grid)
        with cj.sweep(*PLAYERS, seeds=3, extend=True, lazy=True, **grid) as lazy:
            cj.save(lazy.persist(), tmp_path / "copy.nc")
            cj.save(lazy, tmp_path / "copy.csv")
            assert repr(cj.summary(lazy)) == repr(cj.summary(results))
        xr.testing.assert_allclose(cj.load(tmp_path / "copy.nc"), results)


@pytest.mark.slow
def test_xarrays_own_mean_over_a_million_seeds_is_right_and_the_file_does_not_grow(tmp_path):
    record = cj.Record(rounds=[2, 3], curves=["ccv"])
    eager = cj.sweep(LyapunovHedge(), PaperExperts(experts=13), 3, 10**6, record=record)
    cj.save(eager[["ccv_curve"]], file := tmp_path / "curve.nc")
    assert file.stat().st_size < 1.05 * 10**6 * (2 * 4 + eager.seed.dtype.itemsize)
    exact = np.ascontiguousarray(eager.ccv_curve.values.squeeze().T, float).mean(1)
    with cj.load(file, lazy=True) as lazy:
        for ds in (eager, lazy, cj.load(file), xr.load_dataset(file)):
            assert_allclose(ds.ccv_curve.mean("seed").squeeze(), exact, rtol=1e-9)


def test_an_earlier_releases_float32_is_widened_and_its_notes_are_only_notes(results, tmp_path):
    old = results.map(lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, keep_attrs=True)
    old = old.assign({"a policy.c": ("sample", [1.0, 2.0])})
    old.cost.attrs["scale_factor"] = 100.0
    old.assign_attrs(format="cocojax result", format_version=1).to_netcdf(tmp_path / "old.nc")
    found = cj.load(tmp_path / "old.nc")
    xr.testing.assert_equal(found.drop_dims("sample"), results)
    assert (found.cost.dtype, found.cost.attrs) == (np.float64, {"scale_factor": 100})
    assert "a policy.c" in found.coords
