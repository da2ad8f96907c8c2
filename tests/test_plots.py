import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax import plots


@pytest.fixture(scope="module")
def results():
    record = cj.Record(rounds=[10, 20], mean_action=True)
    policy, adversary = cj.policies.LyapunovHedge(), cj.adversaries.PaperExperts()
    return cj.sweep(policy, adversary, 20, seeds=5, beta=[0.5, 1], record=record)


def test_a_curve_is_the_mean_and_its_band_the_student_interval(results):
    regret_axes = plots.beta_sweep(results).axes[0]
    finals = results.regret.sel(beta=1).values.ravel().astype(float)
    assert_allclose(regret_axes.lines[1].get_ydata()[-1], finals.mean(), rtol=1e-5)
    outline = regret_axes.collections[1].get_paths()[0].vertices
    interval = scipy.stats.ttest_1samp(finals, 0).confidence_interval()
    assert_allclose(np.unique(outline[outline[:, 0] == 20, 1]), interval, rtol=1e-5)


def test_the_bars_are_the_mean_weights(results):
    cell = results.sel(beta=1, seed=0).squeeze()
    bars = plots.comparison(cell).axes[-1].patches
    assert_allclose([bar.get_height() for bar in bars], cell.mean_action)


def test_a_figure_says_what_it_needs(results):
    with pytest.raises(cj.InputError, match=r"sel\(beta="):
        plots.comparison(results)
    with pytest.raises(cj.InputError, match="Record"):
        plots.beta_sweep(results[["regret"]])
