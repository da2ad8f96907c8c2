"""Domains, and the constants that functions work out on them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from cocojax import functions as fn
from cocojax.adversaries import Replay
from cocojax.domains import Ball, Box, Polytope, Simplex
from cocojax.geometry.convex_set import as_convex_set
from cocojax.geometry.evaluation import evaluate
from cocojax.geometry.points import Points
from tests.convex import DOMAINS, FAMILIES, make_domain, make_family

pytestmark = pytest.mark.usefixtures("x64")


def boundary_and_inside(domain, count=400):
    far = 30 * np.random.default_rng(0).normal(size=(count, domain.dimension))
    spread = jax.jit(
        lambda: jnp.r_[jax.vmap(domain.project)(far), domain.sample(jax.random.key(0), count)]
    )
    return np.asarray(spread())


def assert_projects_like_cvxpy(domain, holds, points):
    x, target = cp.Variable(points.shape[1]), cp.Parameter(points.shape[1])
    programme = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), holds(x))
    for target.value, projected in zip(
        points, jax.jit(jax.vmap(domain.project))(points), strict=True
    ):
        programme.solve(cp.CLARABEL)
        assert_allclose(
            np.sum((projected - target.value) ** 2), programme.value, rtol=1e-6, atol=1e-7
        )
        x.value = np.asarray(projected)
        assert max(np.max(constraint.violation()) for constraint in programme.constraints) < 1e-12


@pytest.mark.parametrize("kind", DOMAINS)
@pytest.mark.slow
@pytest.mark.sampled("simplex", "box", "ball")
def test_projection_membership_samples_and_diameter(kind):
    basic, holds = make_domain(kind)
    domain = as_convex_set(basic)
    assert_projects_like_cvxpy(domain, holds, 2 * np.random.default_rng(0).normal(size=(30, 3)))
    points, contains = boundary_and_inside(domain), jax.jit(jax.vmap(domain.contains))
    assert contains(np.r_[points, domain.center[None]]).all()
    center = np.asarray(domain.center)
    assert not contains(center + 1.000001 * (points[:400] - center)).any()
    assert 0.98 * domain.diameter <= pdist(points).max() <= domain.diameter * (1 + 1e-12)


def test_projection_on_a_polytope_with_redundant_and_degenerate_facets():
    rng = np.random.default_rng(0)
    cone = np.c_[rng.normal(size=(30, 7)), np.ones(30)]  # All of these meet at the origin.
    a, b = np.r_[cone, cone[:5], np.eye(8), -np.eye(8)], np.r_[np.zeros(35), np.ones(16)]
    points = np.r_[rng.normal(size=(20, 8)), rng.normal(size=(20, 8)) + 9 * np.eye(8)[-1]]
    assert_projects_like_cvxpy(Polytope(a, b), lambda x: [a @ x <= b], points)


@pytest.mark.parametrize("kind", DOMAINS[:4])
@pytest.mark.slow
@pytest.mark.sampled("simplex", "ball")
def test_a_projection_has_the_right_gradient(kind):
    project, x = jax.jit(make_domain(kind)[0].project), np.array([0.9, 0.7, -0.2])
    differences = np.stack([(project(x + h) - project(x - h)) / 2e-6 for h in 1e-6 * np.eye(3)], 1)
    assert_allclose(jax.jit(jax.jacrev(project))(x), differences, atol=1e-8)


def test_a_far_point_projects_on_a_ball_in_float32():
    with jax.enable_x64(False):
        assert_allclose(Ball([0, 0], 2).project(np.array([3e20, 4e20])), [1.2, 1.6], rtol=1e-6)


@pytest.mark.parametrize(
    ("domain", "marginal"),
    [
        (Simplex(4), scipy.stats.beta(1, 3)),
        (Box(0, [2, 1]), scipy.stats.uniform(0, 2)),
        (Ball([0, 0, 0], 1), scipy.stats.beta(2, 2, -1, 2)),
        (Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]), scipy.stats.beta(1, 2)),
    ],
)
def test_samples_are_uniform(domain, marginal):
    first = np.asarray(domain.sample(jax.random.key(0), 4000))[:, 0]
    assert scipy.stats.kstest(first, marginal.cdf).pvalue > 1e-3


@pytest.mark.parametrize(("family", "kind"), list(zip(FAMILIES[:6], DOMAINS * 2, strict=False)))
@pytest.mark.slow
def test_values_and_constants(family, kind):
    domain = as_convex_set(make_domain(kind)[0])
    sequence, in_cvxpy = make_family(family, 4, 3, np.random.default_rng(0))
    points = boundary_and_inside(domain)
    problem = Replay(make_domain(kind)[0], sequence, sequence).problem(4)

    @jax.jit
    @jax.vmap
    def probe(f):
        values, gradients = jax.vmap(jax.value_and_grad(f))(points)
        return values, gradients, evaluate(f, Points(tuple(points.T)))

    rounds = jax.tree.map(lambda leaf: np.broadcast_to(leaf, np.shape(leaf) or 4), sequence)
    values, gradients, on_points = jax.device_get(probe(rounds))
    assert_allclose(values[:, 0], in_cvxpy(cp.Constant(points[0])).value, atol=1e-14)
    assert_allclose(on_points, values, atol=1e-14)

    (low, high), steepest = problem.cost_range, np.linalg.norm(gradients, axis=-1).max()
    assert low - 1e-12 <= values.min() <= values.max() <= high + 1e-12
    assert steepest <= problem.lipschitz * (1 + 1e-12)
    bends = np.linalg.norm(np.diff(gradients, axis=1), axis=-1)
    assert (
        bends <= problem.smoothness * (np.linalg.norm(np.diff(points, axis=0), axis=-1) + 1e-12)
    ).all()
    assert problem.self_bounding == (family not in ("affine", "l1"))
    if kind != "own" and family != "squares":  # These are exact, not just bounds.
        assert_allclose([high, problem.lipschitz], [values.max(), steepest], rtol=0.03)


def test_several_constraints_of_several_families():
    ball = fn.SquaredDistance(np.array([[[0.0, 0], [1, 0]]]), offset=-1.0)
    adversary = Replay(Box(-2, [2, 2]), fn.Affine([[1, 0]]), [ball, fn.Affine([[0, 1]], [-0.5])])
    _, g = adversary.draw(None, 0)
    assert_allclose(g(jnp.array([0.0, 2.0])), [3, 4, 1.5])
    assert_allclose(adversary.problem(1).max_violation, 12)
