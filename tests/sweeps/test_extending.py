"""A study grows: only the missing runs are played, and the stored ones stay as they are."""

import dataclasses
import itertools
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr

import cocojax as cj
from cocojax.adversaries import PaperExperts, Table
from cocojax.cli.main import main
from cocojax.policies import AdaptiveHedge, LyapunovHedge
from cocojax.sweeps.execution.dispatch import Dispatcher
from cocojax.sweeps.store.folder import Folder
from tests.instances import PenalisedOGD, random_tables
from tests.processes import contents

FIXTURES = Path(__file__).parents[1] / "fixtures"
HEDGE, PAPER = {"hedge": LyapunovHedge()}, {"paper": PaperExperts()}
SMALL = {"policies": HEDGE, "adversaries": PAPER, "horizon": 12, "seeds": [5, 1]}
SMALL |= {"beta": [0.6, 0.9]}


def assert_extends(grown, stored, fresh):
    """It has the stored bits, and is otherwise a fresh sweep's result."""
    same = grown.sel({dim: stored[dim].values for dim in stored.dims if dim in stored.indexes})
    for name, values in stored.items():
        assert same[name].transpose(..., *values.dims).values.tobytes() == values.values.tobytes()
    xr.testing.assert_allclose(grown, fresh, rtol=1e-4, atol=1e-5)
    assert dict(grown.dtypes) == dict(fresh.dtypes)
    for name in ("experiment", "kernels", "versions"):
        assert grown.attrs[name] == fresh.attrs[name]


@pytest.mark.parametrize(
    ("more", "missing"),
    [
        ({"seeds": [1, 7, 5]}, 2),
        ({"beta": [0.9, 0.75, 0.6]}, 2),
        ({"policies": {"plain": AdaptiveHedge()} | HEDGE}, 2),
        ({"adversaries": {"wide": PaperExperts(experts=23)} | PAPER}, 4),
        ({"axes": {"c": [1, 10]}}, 4),
        ({"seeds": [1, 5]}, 0),
        (
            {
                "policies": {"plain": AdaptiveHedge()} | HEDGE,
                "adversaries": {"calm": PaperExperts(amplitude=0)} | PAPER,
                "seeds": [1, 7, 5],
                "beta": [0.9, 0.75, 0.6],
            },
            20,
        ),
    ],
    ids=["seeds", "beta", "policy", "adversary", "a new axis", "order", "all"],
)
@pytest.mark.sampled("a new axis", "order", "all")
@pytest.mark.slow
def test_only_the_missing_runs_are_played(more, missing, tmp_path, played, monkeypatch):
    stored = cj.sweep(**SMALL, out=tmp_path / "out")
    lanes, arguments = [], Dispatcher.arguments

    def counting(dispatcher, tiles):
        lanes.extend(dispatcher.block.runs(tiles)[1])
        return arguments(dispatcher, tiles)

    monkeypatch.setattr(Dispatcher, "arguments", counting)
    played.clear()
    grown = cj.sweep(**SMALL | more, out=tmp_path / "out", extend=True)
    assert len(played) == len(lanes) == missing
    stored = stored.expand_dims(c=[10]) if "axes" in more else stored
    assert_extends(grown, stored, cj.sweep(**SMALL | more, out=tmp_path / "fresh"))
    xr.testing.assert_identical(cj.load(tmp_path / "out"), grown)


@pytest.mark.slow
def test_horizons_are_added_in_any_order(tmp_path, played):
    def grid(horizons, out, **options):
        options["record"] = lambda T: cj.Record(rounds=[T // 2, T], samples=True)
        return cj.sweep_horizons(
            HEDGE,
            lambda T: {"paper": PaperExperts(experts=12 + T)},
            horizons,
            1,
            out=out,
            **options,
        )

    record = cj.Record(rounds=[3, 6], samples=True)
    first = cj.sweep(
        HEDGE, {"paper": PaperExperts(experts=18)}, 6, record=record, out=tmp_path / "a"
    )
    second = grid([6, 8], tmp_path / "a", extend=True)
    third = grid([4, 6, 8], tmp_path / "a", extend=True)
    assert len(played) == 3
    assert first.ccv.item() == third.ccv.sel(horizon=6).item()
    assert_extends(third, second, grid([4, 6, 8], tmp_path / "b"))
    with pytest.raises(cj.InputError, match="lacks the horizon 4"):
        grid([6, 8], tmp_path / "a", extend=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seeds": [5, 2, 3]}, "lacks the stored runs at seed = 1"),
        ({"beta": [0.6, 0.8]}, r"lacks the stored runs at beta = 0\.9"),
        ({"beta": None}, "does not vary beta of hedge"),
        ({"axes": {"c": [1, 2]}}, "lacks the stored runs at c = 10"),
        ({"samples": {"c": [10, 2]}}, "it samples c of hedge"),
        ({"policies": {"other": LyapunovHedge()}}, "lacks the policy 'hedge'"),
        ({"policies": {"hedge": LyapunovHedge(c=1)}, "seeds": 8}, "hedge › c has changed"),
        ({"adversaries": {"paper": PaperExperts(period=9)}}, "paper › period has changed"),
        ({"horizon": 13}, "lacks the horizon 12"),
        ({"record": cj.Record(rounds=[3])}, "record › rounds has changed"),
    ],
)
def test_what_would_drop_or_change_a_run_is_refused(change, message, tmp_path):
    cj.sweep(**SMALL, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(cj.InputError, match=rf"{message}.*left as it is"):
        cj.sweep(**SMALL | change, out=tmp_path, extend=True)
    with pytest.raises(cj.InputError, match=r"extend=True \(--extend\)"):
        cj.sweep(**SMALL | change, out=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.slow
def test_users_code_is_held_to_its_trace_however_many_variants_it_has(tmp_path, played):
    shift = [0.0]

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Mine(PenalisedOGD):
        def act(self, state):
            return state.x + shift[0]

    def grid(count, **options):
        axes = {"rate": np.linspace(0.1, 0.2, count)[::-1]}
        return cj.sweep(Mine(), Table(*random_tables(5, 3)), axes=axes, out=tmp_path, **options)

    grid(151)
    grid(301, extend=True)  # So many are held as columns.
    assert len(played) == 301
    shift[0] = 1e-7
    with pytest.raises(cj.InputError, match="read by policies › Mine has changed"):
        grid(601, extend=True)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.sampled("False")
@pytest.mark.slow
def test_a_kill_at_any_moment_loses_nothing(finished, tmp_path, played, monkeypatch):
    more = SMALL | {"seeds": [3, 1, 5, 4]}
    with monkeypatch.context() as patch:
        if not finished:
            patch.setattr(Folder, "finish", lambda folder, results: None)
        stored = cj.sweep(**SMALL, out=tmp_path / "first")
    fresh = cj.sweep(**more, out=tmp_path / "fresh")
    for moment in itertools.count():
        shutil.copytree(tmp_path / "first", out := tmp_path / str(moment))
        changes = itertools.count()

        def or_die(change, moment=moment, changes=changes):
            def changing(path, *arguments, **options):
                if os.path.exists(path) and next(changes) >= moment:
                    raise Killed
                return change(path, *arguments, **options)

            return changing

        with monkeypatch.context() as patch:
            for name in ("replace", "unlink"):
                patch.setattr(os, name, or_die(getattr(os, name)))
            try:
                cj.sweep(**more, out=out, extend=True)
                break
            except Killed:
                pass
        played.clear()
        assert_extends(cj.sweep(**more, out=out, extend=True), stored, fresh)
        assert {run % 4 for run in played} <= {0, 3}
        assert not list((out / "pieces").iterdir())
    assert moment > 5


@pytest.mark.slow
def test_an_unfinished_study_with_long_lists_is_extended(tmp_path, played, monkeypatch):
    seeds = np.random.default_rng(0).permutation(1300)
    with monkeypatch.context() as patch:
        patch.setattr(Folder, "finish", lambda folder, results: None)
        stored = cj.sweep(**SMALL | {"seeds": seeds[:1100]}, out=tmp_path)
    grown = cj.sweep(**SMALL | {"seeds": 1300}, out=tmp_path, extend=True)
    assert len(played) == 2 * 1300
    xr.testing.assert_equal(grown.sel(seed=stored.seed), stored)


@pytest.mark.parametrize("held", ["v1/folder", "v2/folder", "v1/result.nc"])
@pytest.mark.sampled("v1*")
@pytest.mark.slow
def test_an_earlier_releases_folder_is_extended_from_the_command_line(held, tmp_path, played):
    shutil.copytree(FIXTURES / "v1", tmp_path / "v1")
    (out := tmp_path / "out").mkdir()
    if held.endswith(".nc"):
        shutil.copy(FIXTURES / held, out)
    else:
        shutil.copytree(FIXTURES / held, out, dirs_exist_ok=True)
    file = tmp_path / "v1" / "experiment.toml"
    file.write_text(file.read_text("utf-8").replace("[3, 1]", "[1, 0, 3]"), "utf-8")
    assert main(["sweep", str(file), "--out", str(out)]) == 2
    assert main(["sweep", str(file), "--out", str(out), "--extend"]) == 0
    assert len(played) == 4
    grown, old = cj.load(out), cj.load(FIXTURES / "v1" / "result.nc")
    xr.testing.assert_equal(grown[list(old)].sel(seed=[3, 1]), old)
    xr.testing.assert_allclose(grown[list(old)], cj.Experiment(file).run()[list(old)])
    assert len(grown.versions.split("; ")) == 2
    assert json.loads(grown.experiment)["seeds"] == [1, 0, 3]


@pytest.mark.slow
def test_a_comparison_plays_again_only_the_policy_that_was_edited(
    tmp_path, played, compilations, monkeypatch
):
    monkeypatch.setattr(cj.policies, "__all__", ["LyapunovHedge", "AdaptiveHedge"])
    shift = [0.0]

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Mine(PenalisedOGD):
        def act(self, state):
            return state.domain.project(state.x.at[0].add(shift[0]))

    def compare(seeds, name="mine", out=tmp_path / "out"):
        played.clear()
        record, table = cj.Record(rounds=[4, 9], curves="ccv"), {"../a": PaperExperts()}
        found = cj.compare({name: Mine()}, table, 9, seeds, record=record, out=out)
        return found.results["../a"], len(played)

    first, count = compare(30)
    assert (count, first.ccv_curve.sizes["round"]) == (90, 2)
    compilations.clear()
    assert [compare(30)[1], compare(64)[1], compare(64, out=None)[1]] == [0, 102, 192]
    assert not compilations
    shift[0] = 0.5
    edited, count = compare(64)
    assert count == 64
    assert (edited.ccv.sel(policy="mine", seed=first.seed) != first.ccv.sel(policy="mine")).all()
    xr.testing.assert_equal(edited, compare(64, out=None)[0])
    renamed, count = compare(64, "better")
    assert (count, renamed.own_policies, renamed.sizes["policy"]) == (64, '["better"]', 3)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    with pytest.raises(cj.InputError, match="lacks the stored runs at seed = 30"):
        compare(30)
