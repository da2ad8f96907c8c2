"""No large batch of a user's factorisations reaches LAPACK, where it could hang the process."""

import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.backends.fused import Fused
from cocojax.jax_internals import factorisations
from cocojax.sweeps.execution.dispatch import Dispatcher
from tests.instances import Uniform

SIZE = 8
OPERATIONS = {
    "solve": lambda a: jnp.linalg.solve(a, a[0]),
    "cholesky": jnp.linalg.cholesky,
    "eigh": jnp.linalg.eigvalsh,
    "svd": lambda a: jnp.linalg.svdvals(a[:5]),
    "qr": lambda a: jnp.linalg.qr(a)[0],
    "in a loop": lambda a: lax.fori_loop(0, 2, lambda _, b: jnp.linalg.inv(b), a),
    "in a gradient": jax.grad(lambda a: jnp.linalg.slogdet(a)[1]),
}


def largest_batch(lowered):
    """The most matrices that one call to LAPACK is given."""
    calls = re.findall(r"custom_call @lapack.*? : \(tensor<([\dx]+)x\w+>", lowered.as_text())
    return max(math.prod(map(int, shape.split("x")[:-2])) for shape in calls)


@pytest.mark.parametrize("name", OPERATIONS)
def test_small_batches_give_the_same_results(name, monkeypatch, x64):
    monkeypatch.setattr(factorisations, "_has_seen_factorisation", True)
    roots = np.random.default_rng(0).normal(size=(7, 11, SIZE, SIZE))
    matrices = roots @ roots.mT + np.eye(SIZE)
    whole = jax.jit(jax.vmap(jax.vmap(OPERATIONS[name])))
    split = jax.jit(lambda x: factorisations.call_with_small_batches(lambda: whole(x)))
    assert largest_batch(split.lower(matrices)) <= 25 < largest_batch(whole.lower(matrices))
    chex.assert_trees_all_close(split(matrices), whole(matrices), rtol=1e-10, atol=1e-12)


def test_so_does_a_fused_scan_that_is_left_to_xla(monkeypatch):
    monkeypatch.setattr(factorisations, "_has_seen_factorisation", True)

    def step(_, a, row):
        return a + jnp.linalg.svdvals(a)[0], ()

    play = jax.jit(jax.vmap(lambda a: Fused().scan(step, (), a, jnp.zeros(2))))
    with pytest.warns(cj.RunWarning, match="svd"):
        assert largest_batch(play.lower(jnp.ones((77, SIZE, SIZE)))) <= 25


@jax.tree_util.register_static
class Newton:
    def init(self, problem):
        return jnp.eye(SIZE), jnp.zeros(SIZE)

    def act(self, state):
        return jax.nn.softmax(-state[1])

    def update(self, state, f, g):
        curvature = state[0] + jnp.outer(f.a, f.a)
        return curvature, state[1] + jnp.linalg.solve(curvature, f.a)


@pytest.mark.parametrize(
    "devices", [None, pytest.param("cpu", marks=pytest.mark.four_devices)], ids=["one", "four"]
)
@pytest.mark.slow
def test_a_sweep_splits_a_users_batches(devices, monkeypatch, x64):
    lowered, lower = [], Dispatcher.lower
    monkeypatch.setattr(factorisations, "_has_seen_factorisation", False)
    monkeypatch.setattr(Dispatcher, "lower", lambda self: lowered.extend(lower(self)) or lowered)
    players = Newton(), Uniform(SIZE), 6
    swept = cj.sweep(*players, seeds=128, devices=devices, kernel="xla")
    assert 1 < largest_batch(*lowered) < 10
    alone = cj.simulate(*players, jax.random.key(77))
    assert_allclose(swept.cost.sel(seed=77).item(), alone.cost, rtol=1e-10)
