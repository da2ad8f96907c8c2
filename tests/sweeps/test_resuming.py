"""A sweep with a folder loses no finished work, and never mixes two experiments."""

import dataclasses
import enum
import errno
import os
import re
import signal
import subprocess
import sys
from functools import partial
from importlib.metadata import version as version_of

import jax
import numpy as np
import pytest
import xarray as xr

import cocojax as cj
from cocojax.adversaries import PaperExperts, PunishFavourite, Table
from cocojax.policies import LyapunovHedge
from cocojax.storage import sameness
from cocojax.sweeps.execution import block
from cocojax.sweeps.store.folder import Folder
from tests.instances import PenalisedOGD, random_tables
from tests.processes import contents, finished, pieces, sweeping, wait_until

EXPERIMENT = """
horizon = 1500
seeds = 1536
beta = [0.6, 0.9]
policies.hedge.type = "lyapunov-hedge"
adversaries.paper.type = "paper-experts"
"""
RUNS = 1024


def sweep(out=None, policy=None, adversary=None, **options):
    players = policy or LyapunovHedge(), adversary or Table(*random_tables(400))
    return cj.sweep(*players, **{"seeds": RUNS, "out": out} | options)


def assert_same_bits(ours, theirs):
    xr.testing.assert_equal(ours, theirs)
    assert all(ours[name].values.tobytes() == theirs[name].values.tobytes() for name in theirs)


def has_pieces(folder, count):
    return (folder / "experiment.json").exists() and len(pieces(folder)) >= count


def runs_in(folder):
    return sum(len(np.load(folder / "pieces" / name)["runs"]) for name in pieces(folder))


@pytest.mark.parametrize(
    "stops",
    [
        [(signal.SIGKILL, 0), (signal.SIGKILL, 1), (signal.SIGKILL, 9)],
        [(signal.SIGINT, 2), (signal.SIGTERM, 3), (signal.SIGKILL, 3)],
    ],
    ids=["killed", "interrupted"],
)
@pytest.mark.slow
@pytest.mark.sampled("killed")
def test_a_stopped_sweep_resumes_bit_for_bit(stops, tmp_path, played, kept_pieces):
    file, out, kept = tmp_path / "study.toml", tmp_path / "out", {}
    file.write_text(EXPERIMENT.replace("1500", "50000"))  # Or it may end before the signal comes.
    for stop, more in stops:
        with sweeping(file, "--out", out) as process:
            wait_until(partial(has_pieces, out, len(kept) + more), process)
            process.send_signal(signal.SIGSTOP)
            with pytest.raises(cj.InputError, match="Another sweep is writing"):
                cj.Experiment(file).run(out)
            process.send_signal(stop)
            process.send_signal(signal.SIGCONT)
            assert finished(process)[0] == (130 if stop == signal.SIGINT else -stop)
        assert kept.items() <= pieces(out).items()
        kept = pieces(out)

    left = 2 * 1536 - runs_in(out)
    resumed = cj.Experiment(file).run(out)
    assert len(played) == left > 0
    assert kept.items() <= pieces(out).items()
    assert_same_bits(resumed, cj.Experiment(file).run())
    xr.testing.assert_identical(cj.load(out), resumed)


@pytest.mark.parametrize("adversary", [PunishFavourite(), PaperExperts()])
@pytest.mark.slow
@pytest.mark.sampled("PunishFavourite")
def test_one_long_run_goes_on_from_where_it_was_saved(
    adversary, tmp_path, monkeypatch, interrupted_pauses
):
    monkeypatch.setattr(block, "_SEGMENT_UPDATES", 2**17)
    record = cj.Record(rounds=[1, 700, 3001], samples=True)
    options = {"adversary": adversary, "horizon": 3001, "seeds": 1, "record": record}
    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path, **options)
    assert len(pieces(tmp_path, "paused")) == 1
    assert_same_bits(sweep(tmp_path, **options), sweep(**options))
    assert [header["chunks"] for header in interrupted_pauses] == [2, 4, 6, 8, 10]
    assert not pieces(tmp_path, "paused")


def test_a_full_disk_is_a_message_and_the_sweep_goes_on_after_it(tmp_path, monkeypatch, played):
    room = iter(range(4))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full:
        full.setattr(os, "fsync", fsync)
        with pytest.raises(cj.InputError, match=r"No space left.*make room"):
            sweep(tmp_path)
    assert len(list((tmp_path / "pieces").iterdir())) == len(pieces(tmp_path)) == 3
    played.clear()
    left, resumed = RUNS - runs_in(tmp_path), sweep(tmp_path)
    assert len(played) == left
    assert_same_bits(resumed, sweep())


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-30], lambda b: b[:900] + bytes([b[900] ^ 1]) + b[901:]],
    ids=["emptied", "cut", "one bit"],
)
def test_only_a_damaged_piece_is_played_again(damage, tmp_path, played, kept_pieces):
    whole = sweep(tmp_path)
    piece = tmp_path / "pieces" / min(pieces(tmp_path))
    lost = np.load(piece)["runs"].tolist()
    piece.write_bytes(damage(piece.read_bytes()))
    (tmp_path / "result.nc").write_bytes((tmp_path / "result.nc").read_bytes()[:5000])
    played.clear()
    unreadable = {path.read_bytes() for path in (piece, tmp_path / "result.nc")} - {b""}
    with pytest.warns(cj.RunWarning, match=r"is damaged.*kept as result\.set-aside-1\.nc"):
        assert_same_bits(sweep(tmp_path), whole)
    assert played == lost
    assert {path.read_bytes() for path in tmp_path.rglob("*.set-aside-1.*")} == unreadable
    xr.testing.assert_identical(cj.load(tmp_path), whole)


def test_a_finished_folder_holds_only_its_result_and_plays_nothing(tmp_path, played):
    whole = sweep(tmp_path)
    assert {path.name for path in contents(tmp_path)} <= {"result.nc", "experiment.json", ".lock"}
    played.clear()
    xr.testing.assert_identical(sweep(tmp_path), whole)
    assert not played


def changed_table():
    costs, violations = random_tables(400)
    costs[123, 4] = np.nextafter(costs[123, 4], 1)
    return Table(costs, violations)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seeds": 5}, "seeds has changed"),
        ({"beta": [0.5]}, "beta has changed"),
        ({"policy": LyapunovHedge(c=1)}, "LyapunovHedge › c has changed"),
        ({"adversary": changed_table()}, "the data of adversaries › Table › costs has changed"),
    ],
)
def test_another_experiment_is_refused_and_the_folder_left_as_it_is(
    change, message, tmp_path, kept_pieces
):
    sweep(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(cj.InputError, match=message):
        sweep(tmp_path, **change)
    assert contents(tmp_path) == before
    for clue in ("experiment.json", "result.nc"):  # Either of the others would tell.
        (tmp_path / clue).unlink()
        with pytest.raises(cj.InputError, match="left as it is"):
            sweep(tmp_path, **change)


def test_another_precision_is_refused(tmp_path):
    sweep(tmp_path)
    with jax.enable_x64(True), pytest.raises(cj.InputError, match="precision has changed"):
        sweep(tmp_path)


def test_a_users_policy_whose_code_changed_is_refused(tmp_path):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Edited(PenalisedOGD):
        def update(self, state, f, g):
            return state

    Edited.__name__ = "PenalisedOGD"
    sweep(tmp_path, PenalisedOGD(), seeds=1)
    with pytest.raises(cj.InputError, match="the code of policies › PenalisedOGD has changed"):
        sweep(tmp_path, Edited(), seeds=1)


def static_policy(setting, read=float):
    @jax.tree_util.register_pytree_node_class
    class Static(PenalisedOGD):
        def act(self, state):
            return state.x + 1e-7 * read(self.setting)

        def tree_flatten(self):
            return (), (self.setting,)

        @classmethod
        def tree_unflatten(cls, static, leaves):
            return with_setting(cls(), *static)

    return with_setting(Static(), setting)


def with_setting(policy, setting):
    vars(policy)["setting"] = setting
    return policy


def closing_over(step):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Closure(PenalisedOGD):
        def act(self, state):
            return state.x + 1e-7 * step

    return Closure()


def with_a_constant(step):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Constant(PenalisedOGD):
        STEP = step

        def act(self, state):
            return state.x + 1e-7 * self.STEP

    return Constant()


class Settings:
    def __init__(self, step):
        self.step = step


LAMBDAS = lambda x: x + 1, lambda x: x - 1
Mode = enum.Enum("Mode", ["SLOW", "FAST"])


@pytest.mark.parametrize(
    "make",
    [
        static_policy,
        lambda step: static_policy(Mode(step), lambda mode: mode.value),
        lambda step: static_policy(Settings(step), lambda settings: settings.step),
        lambda step: static_policy(frozenset([step]), max),
        lambda step: static_policy(np.dtype(f"f{4 * step}"), lambda dtype: dtype.itemsize),
        lambda step: static_policy(LAMBDAS[step - 1], lambda function: function(0)),
        closing_over,
        with_a_constant,
    ],
    ids=["number", "enum", "object", "set", "dtype", "lambda", "closure", "class constant"],
)
@pytest.mark.slow
def test_a_change_that_is_no_leaf_is_noticed(make, tmp_path):
    problem, out = cj.adversaries.expert_problem(2, 4), tmp_path / "out"
    cj.Learner(make(1), problem).save(tmp_path / "state.npz")
    cj.Learner(make(1), problem).restore(tmp_path / "state.npz")
    with pytest.raises(cj.InputError, match=r"policy\b.* differs"):
        cj.Learner(make(2), problem).restore(tmp_path / "state.npz")
    assert_same_bits(sweep(out, make(1), seeds=1), sweep(out, make(1), seeds=1))
    with pytest.raises(cj.InputError, match="has changed"):
        sweep(out, make(2), seeds=1)


@pytest.mark.parametrize(
    "setting", [partial(jax.threefry_partitionable, False), partial(jax.default_prng_impl, "rbg")]
)
def test_other_random_settings_are_refused(setting, tmp_path, kept_pieces):
    learner = cj.Learner(LyapunovHedge(), cj.adversaries.expert_problem(2, 4))
    learner.save(tmp_path / "state.npz")
    sweep(tmp_path / "out", seeds=1)
    with setting(), pytest.raises(cj.InputError, match=r"jax_\w+ differs"):
        learner.restore(tmp_path / "state.npz")
    for clue in ("experiment.json", "result.nc", ".lock"):  # Either of the others would tell.
        with setting(), pytest.raises(cj.InputError, match="left as it is"):
            sweep(tmp_path / "out", seeds=1)
        (tmp_path / "out" / clue).unlink()


def reading(helpers, refactored=False):
    class Mine(PenalisedOGD):
        def act(self, state):
            return state.x + 1e-7 * helpers["share"]()

    class Refactored(PenalisedOGD):
        def act(self, state):
            shift = 1e-7 * helpers["share"]()
            return state.x + shift

    kind = Refactored if refactored else Mine
    kind.__name__ = "Mine"
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(kind))()


def test_other_source_that_computes_the_same_resumes(tmp_path, played, kept_pieces):
    whole = sweep(tmp_path, reading({"share": lambda: 1}), seeds=1)
    (tmp_path / "result.nc").unlink()
    played.clear()
    assert_same_bits(
        sweep(tmp_path, reading({"share": lambda: 1}, refactored=True), seeds=1), whole
    )
    assert not played


def test_after_an_upgrade_a_trace_that_differs_is_checked_by_playing_again(
    tmp_path, monkeypatch, played, kept_pieces
):
    helpers = {"share": lambda: 1}
    whole = sweep(tmp_path, reading(helpers), seeds=1)
    played.clear()
    monkeypatch.setattr(
        sameness, "version_of", lambda name: "99" if name == "jax" else version_of(name)
    )
    helpers["share"] = lambda: 2  # It stands for the other trace of another version.
    with pytest.raises(cj.InputError, match="the code of policies › Mine has changed"):
        sweep(tmp_path, reading(helpers, refactored=True), seeds=1)
    (tmp_path / "result.nc").unlink()
    before, changed = contents(tmp_path), reading({"share": lambda: 10**6})
    for options in ({"seeds": 1}, {"seeds": 2, "extend": True}):
        with pytest.raises(cj.InputError, match=r"Mine had a cost of.*\(now 99\).*left as it is"):
            sweep(tmp_path, changed, **options)
    assert contents(tmp_path) == before
    assert_same_bits(sweep(tmp_path, reading(helpers), seeds=1), whole)
    sweep(tmp_path, reading(helpers), seeds=1)
    assert not played
    helpers["share"] = lambda: 3
    with pytest.raises(cj.InputError, match="read by policies › Mine has changed"):
        sweep(tmp_path, reading(helpers), seeds=1)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_callback_is_checked_whenever_it_is_resumed(lazy, tmp_path, played):
    number, host = jax.ShapeDtypeStruct((), np.float32), {"share": np.float32(1)}
    callback = partial(jax.pure_callback, lambda: host["share"], number, vmap_method="sequential")
    policy = reading({"share": callback})
    options = {"adversary": Table(*random_tables(4)), "lazy": lazy}
    sweep(tmp_path, policy, seeds=1, **options)
    sweep(tmp_path, policy, seeds=2, extend=True, **options)
    assert len(played) == 2
    host["share"] = np.float32(10**6)
    for seeds in (2, 3):
        with pytest.raises(cj.InputError, match=r"Mine had a cost of.*cannot be traced"):
            sweep(tmp_path, policy, seeds=seeds, extend=True, **options)


STUDY = """
import equinox as eqx, jax, jax.numpy as jnp, cocojax as cj, helpers, sys

class Mine(eqx.Module):
    net: eqx.nn.MLP
    def init(self, problem):
        return problem.domain.project(helpers.share() * self.net(jnp.ones(2)))
    def act(self, state):
        return state
    def update(self, state, f, g):
        return state

mine = Mine(eqx.nn.MLP(2, 2, 4, 1, key=jax.random.key(0)))
table = cj.adversaries.Table([[0.0, 1.0]] * 8, [[0.0, 0.0]] * 8)
if "--after-other-work" in sys.argv:
    cj.simulate(mine, table, 3)
cj.sweep(mine, table, out="study")
"""


@pytest.mark.slow
def test_another_process_resumes_unless_a_module_beside_the_script_was_edited(tmp_path):
    def errors(share, *flags):
        (tmp_path / "helpers.py").write_text(f"def share():\n    return {share}\n")
        command = [sys.executable, "-B", "-W", "error::UserWarning", "run.py", *flags]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr

    (tmp_path / "run.py").write_text(STUDY)
    assert errors(0.25) == errors(0.25, "--after-other-work") == ""
    assert "a helper that is read by policies › Mine has changed" in errors(0.5)


@pytest.mark.parametrize("fault", [errno.ENOSYS, errno.ENOLCK])
def test_without_flock_the_message_names_the_file_that_a_kill_leaves(fault, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(fault, os.strerror(fault))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    kept = []
    with monkeypatch.context() as killed:
        killed.setattr(Folder, "close", lambda folder: kept.append(folder))
        whole = sweep(tmp_path, seeds=1)
    with pytest.raises(cj.InputError, match="safe to delete") as refusal:
        sweep(tmp_path, seeds=1)
    os.unlink(re.search(r"leaves (.*) behind", str(refusal.value))[1])
    assert_same_bits(sweep(tmp_path, seeds=1), whole)
    assert_same_bits(sweep(tmp_path, seeds=1), whole)
    kept[0].close()
