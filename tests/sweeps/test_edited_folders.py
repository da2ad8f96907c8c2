"""Whatever is done to a folder, a sweep into it equals a fresh one or is refused."""

import contextlib
import functools
import os
import shutil
import warnings
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import cocojax as cj
from cocojax.sweeps.store.journal import Journal
from tests.instances import random_table

BETAS = [0.9, 0.6, 0.75]
RECORD = cj.Record(rounds=[3, 8], actions=True)


def sweep(seeds=2, betas=2, table=0, **options):
    players = {"b": cj.policies.LyapunovHedge(c=1), "a": cj.policies.LyapunovHedge()}
    adversary = cj.adversaries.PaperExperts(best_cost=0.2 + table / 10, experts=13)
    options |= {"record": RECORD, "progress": False}
    return cj.sweep(players, adversary, 8, seeds, BETAS[:betas], **options)


fresh = functools.cache(sweep)


def assert_same(ours, expected):
    xr.testing.assert_allclose(
        ours[list(expected)].reset_coords(drop=True), expected.reset_coords(drop=True), atol=1e-5
    )


KEEP_EVERY_RUN = {
    "sorted": lambda ds: ds.sortby(["beta", "policy"]),
    "reversed": lambda ds: ds.isel({dim: slice(None, None, -1) for dim in ds.dims}),
    "transposed": lambda ds: ds.transpose(),
    "annotated": lambda ds: ds.assign(double=2 * ds.ccv).assign_attrs(note=["mine"]),
}
LOSE_RUNS = {
    "a seed cut": (lambda ds: ds.isel(seed=[0]), "lacks the runs at seed = "),
    "a round cut": (lambda ds: ds.isel(round=[0]), "lacks the runs at round = "),
    "experts cut": (lambda ds: ds.isel(expert=slice(5)), "lacks the runs at expert = "),
    "selected": (lambda ds: ds.isel(beta=0), "lacks the dimension beta"),
    "dropped": (lambda ds: ds.drop_vars("regret_curve"), "regret_curve has been changed or left"),
    "scaled": (lambda ds: ds.assign(ccv=ds.ccv / 8), "ccv has been changed"),
    "relabelled": (lambda ds: ds.assign_coords(seed=ds.seed.values[::-1]), "has been changed"),
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("edit", KEEP_EVERY_RUN)
def test_a_rearranged_result_is_read_by_its_labels(edit, lazy, tmp_path, played):
    cj.save(KEEP_EVERY_RUN[edit](sweep(out=tmp_path)), tmp_path / "result.nc")
    noted = (tmp_path / "result.nc").read_bytes()
    assert_same(sweep(out=tmp_path, lazy=lazy), fresh())
    played.clear()
    is_noted = edit == "annotated"
    with pytest.warns(cj.RunWarning, match="kept as") if is_noted else contextlib.nullcontext():
        grown = sweep(3, out=tmp_path, lazy=lazy, extend=True)
    assert len(played) == 4
    assert_same(grown, fresh(3))
    assert [path.read_bytes() for path in tmp_path.glob("result.*.nc")] == [noted] * is_noted


@pytest.mark.parametrize("edit", LOSE_RUNS)
def test_a_part_or_a_changed_result_is_refused_by_name_and_the_whole_is_kept(edit, tmp_path):
    change, message = LOSE_RUNS[edit]
    cj.save(change(sweep(out=tmp_path)), tmp_path / "result.nc")
    for options in ({}, {"lazy": True}, {"seeds": 3, "extend": True}):
        with pytest.raises(cj.InputError, match=f"{message}.*left as it is"):
            sweep(out=tmp_path, **options)
    os.replace(tmp_path / "result.set-aside-1.nc", tmp_path / "result.nc")
    assert_same(sweep(3, out=tmp_path, extend=True), fresh(3))


def test_horizons_and_samples_are_found_by_their_labels_too(tmp_path):
    def study(horizons, **options):
        players = {"my hedge": cj.policies.LyapunovHedge()}, random_table(9, 3)
        options |= {
            "samples": {"my hedge.c": [2.0, 1.0]},
            "record": lambda T: cj.Record(rounds=[T]),
        }
        return cj.sweep_horizons(*players, horizons, 2, **options)

    cj.save(
        KEEP_EVERY_RUN["reversed"](study([9, 4], out=tmp_path)).transpose(), tmp_path / "result.nc"
    )
    xr.testing.assert_allclose(study([9, 4, 6], out=tmp_path, extend=True), study([9, 4, 6]))


def test_a_result_that_another_program_wrote_is_left_alone(tmp_path):
    sweep(out=tmp_path).to_netcdf(file := tmp_path / "result.nc")
    before = file.read_bytes()
    for options in ({}, {"seeds": 3, "extend": True}):
        with pytest.raises(cj.InputError, match="not written by cocojax"):
            sweep(out=tmp_path, **options)
    assert file.read_bytes() == before


def test_what_a_kill_left_does_not_count_against_the_disk(tmp_path, monkeypatch):
    with killed_at_rename("result.nc", tmp_path), pytest.raises(KeyboardInterrupt):
        sweep(out=tmp_path)
    (tmp_path / ".result.nc.0a1b2c3d.unfinished").write_bytes(bytes(10**5))
    usage = shutil.disk_usage(tmp_path)

    def nearly_full(_):
        return usage._replace(free=0 if list(tmp_path.glob(".*.unfinished")) else 10**5)

    monkeypatch.setattr(shutil, "disk_usage", nearly_full)
    assert_same(sweep(out=tmp_path), fresh())
    assert not list(tmp_path.glob(".*.unfinished"))


@contextlib.contextmanager
def killed_at_rename(which, folder):
    """The sweep stops just before a file takes that name, or before the rename of that number."""
    replace, renames = os.replace, []

    def or_stop(source, target):
        renames.append(target)
        if which in (len(renames), os.path.relpath(target, folder)):
            raise KeyboardInterrupt
        replace(source, target)

    with mock.patch("os.replace", or_stop):
        yield


class History:
    """One path, what has been done to it, and the runs that it must still hold."""

    def __init__(self, seed, path):
        self.rng, self.path, self.held = np.random.default_rng(seed), path, []
        self.size, self.table, self.finished, self.edited = [2, 2], 0, set(), False

    def one_of(self, options):
        return list(options)[self.rng.integers(len(options))]

    def sweep(self, kill=None):
        finish, lazy = Journal.finish, self.one_of([False, True])

        def noting(journal, piece):
            finish(journal, piece)
            cells = np.unravel_index(piece.runs, (2, self.size[1], self.size[0]))
            runs = set(zip(*(each.tolist() for each in cells), strict=True))
            assert not runs & self.finished, "A finished run was lost, and was played again."
            self.finished |= runs

        with mock.patch.object(Journal, "finish", noting), killed_at_rename(kill, self.path):
            try:
                found = sweep(*self.size, self.table, out=self.path, extend=True, lazy=lazy)
            except KeyboardInterrupt:
                return
            except cj.InputError:
                assert self.edited
                return
        self.edited = False  # An unfinished extension held every run, and has replaced the edit.
        self.held.append(found)  # A lazy one keeps its file open.
        assert_same(found, fresh(*self.size, self.table))

    def extend(self):
        axis = self.one_of([0, 1])
        self.size[axis] = min(self.size[axis] + 1, 3)
        self.sweep(kill=self.one_of([None, None, *range(1, 8)]))

    def kill(self):
        self.sweep(kill=self.one_of([*range(1, 6), "result.nc"]))

    def load(self):
        if (self.path / "result.nc").exists():
            self.held.append(found := cj.load(self.path, lazy=self.one_of([False, True])))
            if not self.edited:
                expected = fresh(3, 3, self.table).sel(found.indexes)
                assert_same(found.transpose(*expected.actions.dims, ...), expected)

    def edit_and_save(self):
        if (self.path / "result.nc").exists() and not self.edited:
            whole, loses = cj.load(self.path), self.rng.random() < 0.3
            edit = (
                LOSE_RUNS[self.one_of(LOSE_RUNS)][0]
                if loses
                else KEEP_EVERY_RUN[self.one_of(KEEP_EVERY_RUN)]
            )
            cj.save(edit(whole), self.path / "result.nc")
            self.edited = loses

    def put_the_whole_back(self):
        """What `save` set aside has every run, unless an unfinished extension holds them."""
        if self.edited:
            kept = max(
                self.path.glob("result.set-aside-*.nc"),
                key=lambda x: int(x.stem.rpartition("-")[2]),
            )
            os.replace(kept, self.path / "result.nc")
            self.edited = False

    def start_another_study(self):
        shutil.rmtree(self.path, ignore_errors=True)
        self.size, self.table, self.finished, self.edited = [2, 2], 1 - self.table, set(), False
        self.sweep()


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
@pytest.mark.sampled(*map(str, range(5)))
def test_any_sequence_of_sweeps_kills_and_edits(seed, tmp_path):
    history = History(seed, tmp_path / "study")
    steps = [history.sweep, history.extend, history.kill, history.load, history.edit_and_save] * 2
    steps += [history.put_the_whole_back, history.start_another_study]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*It is kept as", cj.RunWarning)
        for _ in range(14):
            history.one_of(steps)()
        history.put_the_whole_back()
        history.sweep()
    assert len(history.finished) == 2 * history.size[0] * history.size[1]
