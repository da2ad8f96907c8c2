"""Fused factorisations and solves, against LAPACK in float64."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax.backends.fused import Fused
from cocojax.backends.xla import Xla
from cocojax.compiler.eigenvector_signs import depends_on_signs
from tests.backends.test_fused_on_cpu import TABLE, Softmax, kernels
from tests.compiler.test_listed_operations import translated
from tests.compiler.test_rules import both, by_kernel, fused  # noqa: F401

DTYPES = ["float32", "float64"]


def in_runs(function, *arrays, backend=Fused()):  # noqa: B008
    found = jax.vmap(partial(by_kernel, function, backend=backend))(*arrays)
    return jax.tree.map(partial(np.asarray, dtype=float), found)


def positive_definite(count, n):
    a = np.random.default_rng(n).normal(size=(count, n, 2 * n))
    return a @ a.mT / n + np.eye(n) / 2


def scales(dtype):
    return np.array([1e-30, 1, 1e30] if dtype == "float32" else [1e-290, 1, 1e290])


def hard_symmetric(n, dtype):
    """Indefinite, singular, with repeated or clustered eigenvalues, and in extreme units."""
    rng = np.random.default_rng(n)
    turn, g = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(n, n))
    spectra = [np.arange(n) % 2 * 2 - 1, 1 + 1e-6 * np.arange(n), 0.1 ** np.arange(n)]
    kinds = [g + g.T, np.outer(g[0], g[0]), np.eye(n) + np.outer(g[0], g[0]), np.ones((n, n))]
    kinds += [np.zeros((n, n)), np.eye(n), np.eye(n)[::-1], np.eye(n, k=1) + np.eye(n, k=-1)]
    kinds += [turn * each @ turn.T for each in spectra]
    a = np.concatenate([np.array(kinds) * scale for scale in scales(dtype)]).astype(dtype)
    return np.tril(a) + np.tril(a, -1).mT


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [1, 2, 3, 7, 10, 13])
@pytest.mark.slow
@pytest.mark.sampled("cpu-10-*", "gpu-3-float32")
def test_eigenpairs_are_as_accurate_as_lapacks(n, dtype, x64, fused):  # noqa: F811
    a = hard_symmetric(n, dtype)
    values, vectors = in_runs(jnp.linalg.eigh, a, backend=fused)
    size = np.abs(a).max((1, 2)).clip(np.finfo(dtype).tiny).astype(float)[:, None]
    a, values, allowed = a / size[..., None], values / size, 4 * n * np.finfo(dtype).eps
    exact = np.linalg.eigvalsh(a)
    norm = np.abs(exact).max(1, keepdims=True)
    assert np.all(np.abs(values - exact) <= allowed * norm)
    assert np.all(np.abs(a @ vectors - vectors * values[:, None]).max(1) <= allowed * norm)
    assert np.abs(vectors.mT @ vectors - np.eye(n)).max() <= allowed
    assert np.all(vectors.max(1) >= -vectors.min(1))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.slow
@pytest.mark.sampled("cpu-*", "gpu-float32")
def test_each_coordinate_may_have_its_own_unit(dtype, x64, fused):  # noqa: F811
    units = np.sqrt(scales(dtype))[:, None] * 2.0 ** np.array([0, -12, 9, 4, -7])
    units = 2 ** np.round(np.log2(units))
    core = positive_definite(3, 5).astype(dtype).astype(float)
    outer = units[:, :, None] * units[:, None]

    def results(a):
        return jnp.linalg.cholesky(a), jnp.linalg.inv(a), *jnp.linalg.eigh(a)

    factor, inverse, values, vectors = in_runs(results, (core * outer).astype(dtype), backend=fused)
    close = partial(assert_allclose, rtol=0, atol=30 * np.finfo(dtype).eps)
    close(factor / units[..., None], np.linalg.cholesky(core))
    close(inverse * outer, np.linalg.inv(core))
    close(vectors / values[:, None] @ vectors.mT * outer, np.linalg.inv(core))


@pytest.mark.parametrize("n", [1, 8, 19])
def test_a_cholesky_factor_of_each_size(n):
    a = positive_definite(4, n)
    factors = in_runs(jnp.linalg.cholesky, a.astype("float32"))
    assert_allclose(factors, np.linalg.cholesky(a), atol=1e-6)


def test_a_triangular_solve_reads_only_its_triangle():
    a, b = positive_definite(2, 4).astype("float32")
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    cases = [dict(zip(names, x, strict=True)) for x in itertools.product([False, True], repeat=4)]

    def solved(a, b, **case):
        is_read = np.tri(4, k=-case["unit_diagonal"], dtype=bool)
        a = jnp.where(is_read if case["lower"] else is_read.T, a, jnp.nan)
        return lax.linalg.triangular_solve(a, b[:, :3] if case["left_side"] else b[:3], **case)

    ours, xlas = both(lambda a, b: [solved(a, b, **case) for case in cases], a, b)
    for case, found, expected in zip(cases, ours, xlas, strict=True):
        assert_allclose(found, expected, rtol=1e-5, atol=1e-6, equal_nan=False, err_msg=str(case))


def test_so_do_the_factorisations_of_a_batch():
    def results(a):
        a = jnp.where(np.tri(3, dtype=bool)[None], a, jnp.nan)
        eigenvalues = partial(lax.linalg.eigh, symmetrize_input=False)
        factor = lax.linalg.cholesky(a, symmetrize_input=False)
        return factor, eigenvalues(a)[1], eigenvalues(a.mT, lower=False)[1]

    a = positive_definite(2, 3)
    factor, *spectra = by_kernel(results, a.astype("float32"))
    assert_allclose(factor, np.linalg.cholesky(a), atol=1e-6)
    assert_allclose(spectra, [np.linalg.eigvalsh(a)] * 2, rtol=1e-6)


@pytest.mark.parametrize("shape", [(5, 5), (3, 6), (6, 3)])
def test_lu_has_lapacks_pivots(shape):
    a = np.random.default_rng(0).normal(size=(4, *shape)).astype("float32")
    a[0, :, 0], a[1, :, 0] = 0, [1, -1, *[1] * (shape[0] - 2)]
    factors, pivots, permutations = in_runs(lax.linalg.lu, a)
    assert_array_equal(permutations, lax.linalg.lu(a)[2])
    for run, matrix in enumerate(a):
        expected = scipy.linalg.lapack.dgetrf(matrix)
        assert_allclose(factors[run], expected[0], atol=1e-5)
        assert_array_equal(pivots[run], expected[1])


def test_a_run_fails_where_jax_does_and_the_others_do_not(fused):  # noqa: F811
    a = np.tile(np.float32([[4, 2, 1], [2, 4, 1], [1, 1, 4]]), (6, 1, 1))
    a[1, 2, 2], a[2], a[3] = -1, 1, 0
    a[4, 0, 0], a[5, [0, 1], [1, 0]] = np.nan, np.inf

    def results(a):
        solution = jnp.linalg.solve(a, jnp.arange(3.0))
        return jnp.linalg.cholesky(a), jnp.linalg.eigvalsh(a), jnp.isfinite(solution).all()

    ours, xlas = (in_runs(results, a, backend=backend) for backend in (fused, Xla()))
    assert np.isnan(ours[0][1:, 0, 0]).all()
    assert_allclose(ours[0][:5], xlas[0][:5], rtol=1e-6)
    assert_allclose(ours[1], xlas[1], atol=2e-6)
    assert_array_equal(ours[2], xlas[2])


@pytest.mark.slow
def test_a_gradient_through_the_rounds_stays_fused(x64):
    def total(backend, start, rows):
        def step(_, a, row):
            values, vectors = jnp.linalg.eigh(a)
            row = jnp.linalg.solve(a, jnp.linalg.cholesky(a) @ jnp.sort(row))
            return vectors * jnp.sqrt(values)[None] @ vectors.T + jnp.outer(row, row), row

        return backend.scan(step, (), start, rows)[1].sum()

    start, rows = positive_definite(2, 3)
    ours, xlas = (jax.jit(jax.grad(partial(total, b), (0, 1))) for b in (Fused(), Xla()))
    assert "lapack" not in ours.lower(start, rows).as_text()
    assert_allclose(ours(start, rows), xlas(start, rows), rtol=1e-10)


@pytest.mark.parametrize("function", [jnp.linalg.cholesky, jnp.linalg.inv, jnp.linalg.eigh])
def test_a_large_matrix_is_left_to_xla(function):
    assert not translated(function, np.eye(10, dtype="float32")).root.slow
    assert translated(function, np.eye(40, dtype="float32")).root.slow


USES = {
    "a function of the matrix": lambda w, v, x: v * jnp.exp(w)[None] @ v.T,
    "with diag": lambda w, v, x: v @ jnp.diag(w) @ v.T,
    "with eye": lambda w, v, x: v @ (jnp.eye(4) * w[None]) @ v.T,
    "with einsum": lambda w, v, x: jnp.einsum("ik,k,jk->ij", v, w, v),
    "a solve": lambda w, v, x: v @ (v.T @ x / w),
    "a projection": lambda w, v, x: v[:, -2:] @ (x @ v[:, -2:]),
    "the top direction": lambda w, v, x: jnp.outer(v[:, -1], v[:, -1]),
    "a sign of one's own": lambda w, v, x: v[:, 0] * jnp.sign(v[:, 0].sum()),
    "squares": lambda w, v, x: (x @ v[:, ::-1]) ** 2,
    "a choice": lambda w, v, x: v @ jnp.where(w > 1, x @ v, 0),
    "the vectors": lambda w, v, x: v,
    "the top one": lambda w, v, x: v[:, -1],
    "a sample": lambda w, v, x: v @ (jnp.sqrt(w) * x),
    "two directions": lambda w, v, x: jnp.outer(v[:, 0], v[:, 1]),
    "reversed": lambda w, v, x: v @ v[:, ::-1].T,
    "rows for columns": lambda w, v, x: v.T @ jnp.diag(w) @ v,
    "off the diagonal": lambda w, v, x: v @ jnp.diag(w[1:], 1) @ v.T,
    "a full matrix": lambda w, v, x: v @ jnp.outer(x, x) @ v.T,
    "a threshold": lambda w, v, x: v @ jnp.maximum(x @ v, 0),
    "a comparison": lambda w, v, x: v[:, 0] < 0,
    "an offset": lambda w, v, x: v @ (x @ v + 1),
    "a sum over them": lambda w, v, x: v.sum(1) ** 2,
}


@pytest.mark.parametrize("name", USES)
def test_it_is_known_whether_the_signs_of_eigenvectors_matter(name):
    use, (a, (x, *_)) = USES[name], positive_definite(2, 4).astype("float32")
    w, v = np.linalg.eigh(a)
    signs = np.float32(list(itertools.product([1, -1], repeat=4)))
    results = jax.jit(jax.vmap(use, (None, 0, None)))(w, v * signs[:, None], x)
    matters = not np.allclose(results, results[:1], atol=1e-4)

    def round_(a):
        return use(*jnp.linalg.eigh(a), x)

    assert depends_on_signs(jax.make_jaxpr(round_)(a)) == matters
    assert depends_on_signs(jax.make_jaxpr(partial(lax.map, round_))(a[None])) == matters
    assert depends_on_signs(jax.make_jaxpr(jax.vmap(round_))(np.stack([a, a]))) == matters


def test_they_cancel_in_the_slope_of_an_eigenvalue():
    slope = jax.grad(lambda a: jnp.linalg.eigvalsh(a)[-1])
    assert not depends_on_signs(jax.make_jaxpr(slope)(np.eye(3)))


def directions(losses):
    return jnp.linalg.eigh(jnp.diag(losses) - jnp.outer(losses, losses) + 1)[1]


@jax.tree_util.register_static
class Projecting(Softmax):
    def update(self, losses, f, g):
        top = directions(losses + f.a)[:, -1]
        return losses + top * (top @ f.a)


@jax.tree_util.register_static
class Following(Softmax):
    def update(self, losses, f, g):
        return losses + directions(losses + f.a)[:, -1] / 10


@jax.tree_util.register_static
class Starting(Softmax):
    def init(self, problem):
        return directions(jnp.arange(5.0)).sum(1)


@pytest.mark.slow
def test_by_default_no_result_depends_on_our_signs():
    grid = [Projecting(), Following(), Starting()], TABLE
    ours, xlas = (cj.sweep(*grid, kernel=kernel) for kernel in ("auto", "xla"))
    assert_allclose(ours.cost, xlas.cost, rtol=1e-5)
    assert kernels(ours) == {"Projecting": "fused", "Following": "ordinary", "Starting": "fused"}
