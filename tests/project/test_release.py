"""Programs written against each release still run, and what it left half done goes on."""

import contextlib
import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.storage.archives import Archive
from tests import release

FIXTURES = Path(__file__).parents[1] / "fixtures"
RELEASES = "8f9c105", "ddd64d0", "b113495"
SCORES = ["cost", "regret", "ccv", "best_action"]


def breaks(old, new):
    """Whether some call that fitted the old parameters does not fit the new, or means another."""
    if old is None:
        return False
    by_position = [parameter for parameter in old if "POSITIONAL" in parameter]
    required = [p for p in new or () if p not in old and p.endswith(" ") and "VAR_" not in p]
    return new is None or new[: len(by_position)] != by_position or set(old) - set(new) or required


@pytest.mark.parametrize("commit", RELEASES)
def test_every_name_signature_and_flag_in_the_manual_is_kept(commit):
    text = (FIXTURES / commit / "interface.json").read_text()
    # The one default that has changed. It chooses only what compiles a sweep.
    text = text.replace("kernel KEYWORD_ONLY 'ordinary'", "kernel KEYWORD_ONLY 'auto'")
    released = release.promised(json.loads(text))
    today = release.interface()
    assert not released.keys() - today.keys()
    assert not [name for name, old in released.items() if breaks(old, today[name])]


def test_only_what_the_manual_shows_is_promised():
    promised = release.promised(release.interface())
    for name in ("sweep", "Record", "Learner.update", "policies.LyapunovHedge", "domains.Box"):
        assert promised[f"cocojax.{name}"]
    assert {"cocojax.Outcome.ccv", "cocojax.policies.Recoo.alpha"} <= promised.keys()
    assert promised["cocojax.Outcome"] is None
    assert "cocojax.Record.chosen_rounds" not in promised


@pytest.mark.parametrize(
    "new",
    [
        ["b POSITIONAL_OR_KEYWORD 1", "a POSITIONAL_OR_KEYWORD "],
        ["a POSITIONAL_OR_KEYWORD ", "b POSITIONAL_OR_KEYWORD 2"],
        ["a POSITIONAL_OR_KEYWORD ", "b KEYWORD_ONLY 1"],
        ["a POSITIONAL_OR_KEYWORD ", "b POSITIONAL_OR_KEYWORD 1", "c KEYWORD_ONLY "],
    ],
)
def test_a_changed_signature_is_noticed(new):
    old = ["a POSITIONAL_OR_KEYWORD ", "b POSITIONAL_OR_KEYWORD 1"]
    assert breaks(old, new)
    assert not breaks(old, [*old, "c KEYWORD_ONLY 0"])


@pytest.mark.parametrize(("commit", "unrecorded"), [("8f9c105", 0.5), ("ddd64d0", 0)])
@pytest.mark.slow
def test_its_half_finished_folder_goes_on(commit, unrecorded, tmp_path, x64):
    shutil.copytree(FIXTURES / commit / "folder", tmp_path / "out")
    results = release.sweep(tmp_path / "out")
    assert (results.withheld == cj.Withheld.UNRECORDED).mean() == unrecorded
    assert "cocojax 0.1.0" in results.versions
    # Those releases asked for smoothness where it is non-negativity that is missing.
    assert results.unmet.values.ravel().tolist() == ["", "non-negative functions"]
    expected = cj.load(FIXTURES / commit / "result.nc").assign_coords(unmet=results.unmet)
    xr.testing.assert_allclose(results[SCORES], expected[SCORES])


@pytest.mark.parametrize("commit", RELEASES[1:])
@pytest.mark.parametrize("name", ["users", "large"])
def test_a_folder_goes_on_if_its_runs_are_todays(name, commit, tmp_path, x64, kept_pieces):
    shutil.copytree(FIXTURES / commit / f"{name}-folder", out := tmp_path / "out")
    expected = cj.load(FIXTURES / commit / f"{name}-result.nc")
    for lost in ("", "result.nc", ""):
        if lost:
            (out / lost).unlink()
        results = getattr(release, f"{name}_sweep")(out)
        assert expected.versions in results.versions
        xr.testing.assert_allclose(results[SCORES], expected[SCORES])


@pytest.mark.slow
def test_a_finished_folder_of_the_last_release_is_read_by_its_labels(tmp_path, x64, played):
    shutil.copy(FIXTURES / "b113495" / "folder" / "experiment.json", tmp_path)
    whole = cj.load(shutil.copy(FIXTURES / "b113495" / "result.nc", tmp_path))
    xr.testing.assert_identical(release.sweep(tmp_path), whole)
    cj.save(
        whole.sortby(["beta", "coordinate"], ascending=False).transpose(), tmp_path / "result.nc"
    )
    xr.testing.assert_identical(release.sweep(tmp_path), whole)
    for cut, lacking in {"beta": "beta = 1", "coordinate": "coordinate = 1"}.items():
        cj.save(whole.isel({cut: [0]}), tmp_path / "result.nc")
        with pytest.raises(cj.InputError, match=f"lacks the runs at {lacking}"):
            release.sweep(tmp_path)
    assert not played


@pytest.mark.parametrize("manifest", ["kept", "lost", "marked by a later release"])
def test_wrong_runs_of_0_1_0_are_refused(manifest, tmp_path, x64):
    shutil.copytree(FIXTURES / "ddd64d0" / "large-folder", out := tmp_path / "out")
    (piece,), file = out.glob("pieces/*"), out / "experiment.json"
    archive = Archive.from_bytes(piece.read_bytes())
    archive.arrays["cost"] *= 1.01
    piece.write_bytes(archive.to_bytes())
    if manifest == "lost":
        file.unlink()
    elif manifest != "kept":
        file.write_text(json.dumps(json.loads(file.read_text()) | {"version": 5, "suspect": True}))
    with pytest.raises(cj.InputError, match=r"had a cost of.*0\.1\.0 could get runs wrong"):
        release.large_sweep(out)


def test_a_users_code_is_held_to_its_runs_and_then_to_its_trace(tmp_path, x64, monkeypatch):
    shutil.copytree(FIXTURES / "ddd64d0" / "users-folder", out := tmp_path / "out")
    with monkeypatch.context() as edited:
        edited.setattr(release, "STEP", 0.5)
        with pytest.raises(cj.InputError, match="cannot tell whether adversaries › Replay or poli"):
            release.users_sweep(out)
    release.users_sweep(out)
    monkeypatch.setattr(release, "STEP", 0.5)
    with pytest.raises(cj.InputError, match="read by adversaries › Replay has changed"):
        release.users_sweep(out)


LEARNERS = [
    (path.parent.name, path.stem) for c in RELEASES for path in sorted(FIXTURES.glob(f"{c}/*.npz"))
]


@pytest.mark.parametrize(("commit", "name"), LEARNERS)
# Another version of JAX than the fixture's may trace a user's policy differently.
@pytest.mark.filterwarnings("ignore:.*Leaning has changed. it was written with .*jax")
@pytest.mark.slow
def test_its_learner_goes_on(commit, name, x64):
    resumed, warns = release.learner(name), pytest.warns(cj.RunWarning, match="kept no trace")
    with warns if (commit, name) == ("ddd64d0", "users") else contextlib.nullcontext():
        resumed.restore(FIXTURES / commit / f"{name}.npz")
    assert resumed.rounds == 6
    scores = [
        [*learner.act(), learner.cost, learner.ccv]
        for learner in (release.played(resumed, 12), release.played(release.learner(name), 12))
    ]
    assert_allclose(*scores, rtol=1e-10)
