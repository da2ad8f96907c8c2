"""Programs written against commit 8f9c105 still run, and what it left half done goes on."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cocojax as cj
from tests import release

RELEASED = Path(__file__).parent / "fixtures" / "8f9c105"


def breaks(old, new):
    """Whether some call that fitted the old parameters does not fit the new, or means another."""
    if old is None:
        return False
    by_position = [parameter for parameter in old if "POSITIONAL" in parameter]
    required = [p for p in new or () if p not in old and p.endswith(" ") and "VAR_" not in p]
    return new is None or new[: len(by_position)] != by_position or set(old) - set(new) or required


def test_every_name_signature_and_flag_is_kept():
    released = json.loads((RELEASED / "interface.json").read_text())
    today = release.interface()
    assert not released.keys() - today.keys()
    assert not [name for name, old in released.items() if breaks(old, today[name])]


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


@pytest.mark.slow
def test_its_half_finished_folder_goes_on(tmp_path, x64):
    shutil.copytree(RELEASED / "folder", tmp_path / "out")
    results = release.sweep(tmp_path / "out")
    assert (results.withheld == cj.Withheld.UNRECORDED).mean() == 0.5
    scores = ["cost", "regret", "ccv", "best_action"]
    xr.testing.assert_allclose(results[scores], cj.load(RELEASED / "result.nc")[scores])


@pytest.mark.parametrize("name", release.LEARNERS)
@pytest.mark.slow(keep=3)
def test_its_learner_goes_on(name, x64):
    resumed = release.learner(name)
    resumed.restore(RELEASED / f"{name}.npz")
    assert resumed.rounds == 6
    scores = [
        [*learner.act(), learner.cost, learner.ccv]
        for learner in (release.played(resumed, 12), release.played(release.learner(name), 12))
    ]
    assert_allclose(*scores, rtol=1e-10)
