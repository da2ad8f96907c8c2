"""Projections are accurate in float32, at sharp corners and on many experts."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import cocojax as cj
from cocojax.domains import NuclearBall, Polytope, Simplex
from cocojax.geometry.halfspaces import project_on_halfspaces
from tests.convex import make_domain


def test_a_sharp_corner():
    """Two machines at 20,000 and 30,000 each, and cash, out of 50,000."""
    plans = Polytope(np.r_[-np.eye(3), [[2e4, 3e4, 1]]], [0, 0, 0, 5e4])
    for cash in (6e4, 5.01e4):
        assert_allclose(plans.project(jnp.array([0, 0, cash])), [0, 0, 5e4], 1e-6, 1e-6)


def in_mixed_units(rng, d, degenerate):
    """Unit normals, offsets and a point, with coordinates whose scales differ by up to 10⁵."""
    scales = 10 ** rng.uniform(0, 5, d)
    rows = rng.integers(-1, 2, (2 * d, d)) if degenerate else rng.normal(size=(2 * d, d))
    rows[:, 0] += ~rows.any(axis=1)
    a = np.r_[-np.eye(d), np.ones((1, d)), rows] / scales
    b = np.r_[np.zeros(d), d / 2, rng.integers(1, 3, 2 * d)]
    lengths, x = np.linalg.norm(a, axis=1), scales * rng.normal(0.3, 1, d) * rng.choice([0.3, 10])
    return *(np.float32(v) for v in (x, a / lengths[:, None], b / lengths)), scales


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize("d", [2, 5, 12])
@pytest.mark.slow
def test_polytopes_in_mixed_units(d, degenerate):
    rng = np.random.default_rng(d)
    for _ in range(100):
        x, a, b, scales = in_mixed_units(rng, d, degenerate)
        single = np.asarray(project_on_halfspaces(x, a, b), float)
        x, a, b = (v.astype(float) for v in (x, a, b))
        with jax.enable_x64(True):
            double = np.asarray(project_on_halfspaces(x, a, b))
        # It is the projection if it is feasible, and x lies in the normal cone there.
        terms, size = np.abs(a) @ scales, np.linalg.norm(x) + np.linalg.norm(double)
        slack = (b - a @ double) / terms
        assert slack.min() > -1e-12
        assert nnls(np.c_[a[slack < 1e-12].T, 0 * x], x - double)[1] < 1e-8 * size
        assert ((a @ single - b) / terms).max() < 1e-6
        assert np.linalg.norm(single - double) < 1e-4 * size


@pytest.mark.parametrize("experts", [3000, 10**6])
@pytest.mark.slow
def test_many_experts(experts):
    rng = np.random.default_rng(0)
    leader = np.r_[0.9, np.full(experts - 1, 0.1 / (experts - 1))]
    noise = rng.normal(size=experts)
    for x in (leader, leader + 7, 0 * leader, noise, noise / experts, 1e4 + noise):
        found = np.asarray(Simplex(experts).project(x := np.float32(x)), float)
        with jax.enable_x64(True):
            expected = np.asarray(optax.projections.projection_simplex(x.astype(float)))
        assert np.abs(found - expected).sum() < 2e-6


@pytest.mark.parametrize("kind", ["simplex", "box", "ball", "polytope"])
@pytest.mark.slow
def test_each_row_of_a_batch_is_projected_and_another_shape_is_refused(kind):
    domain, points = make_domain(kind)[0], np.random.default_rng(0).normal(size=(3, 3))
    assert_allclose(domain.project(points), [domain.project(x) for x in points], atol=1e-6)
    for shape in ((), (1,), (4,), (3, 1)):
        with pytest.raises(cj.InputError, match="the domain has 3 coordinates"):
            domain.project(np.zeros(shape))


def test_the_nuclear_ball_has_a_second_derivative():
    """The projection's singular values are (1 ± s/2)/2, so its squared norm is (1 + s²/4)/2."""

    def squared_norm(s):
        return jnp.sum(NuclearBall((2, 2)).project(s * jnp.diag(jnp.array([2, 1.5]))) ** 2)

    assert_allclose(jax.jit(jax.hessian(squared_norm))(1.0), 0.25, atol=1e-4)
