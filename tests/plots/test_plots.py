import dataclasses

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


@pytest.mark.slow
def test_the_plane_figures():
    square = cj.domains.Box([0, 0], [1, 1])
    costs = cj.functions.Affine(np.full((30, 2), 0.5))
    above_diagonal = cj.functions.Affine(np.full((30, 2), -1.0), 1.0)
    record = cj.Record(actions=True, functions=True, state=True)
    adversary = cj.adversaries.Replay(square, costs, above_diagonal)
    out = cj.simulate(
        cj.policies.CoverHedge(points=100), adversary, record=record, comparator=False
    )

    axes = plots.path(square, out).axes[0]
    assert_allclose(axes.lines[0].get_xydata(), out.actions)
    feasible = axes.collections[1].get_paths()[0]
    assert feasible.contains_points([[0.6, 0.6], [0.4, 0.4]]).tolist() == [True, False]

    mesh = plots.cover_weights(out.state).axes[0].collections[0]
    weights = np.asarray(out.state.weights())  # The logarithmic colours span six decades.
    assert_allclose(mesh.get_array().T.ravel(), np.maximum(weights, 1e-6 * weights.max()))
    with pytest.raises(cj.InputError, match="functions=True"):
        plots.path(square, dataclasses.replace(out, constraints=None))
