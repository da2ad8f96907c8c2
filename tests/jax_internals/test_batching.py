"""Draws do not depend on the batch, whichever generator makes them."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.engine.keys import Stream
from cocojax.jax_internals import batching
from cocojax.policies import LyapunovHedge
from tests.instances import PenalisedOGD, RootCosts, Uniform


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
@pytest.mark.sampled("unsafe_rbg")
@pytest.mark.slow
def test_draws_do_not_depend_on_the_batch_with_any_generator(generator):
    players = LyapunovHedge(), RootCosts(), 30
    usual = cj.sweep(*players, seeds=3).cost.values.ravel()
    with jax.default_prng_impl(generator):
        assert_allclose(cj.sweep(*players, seeds=[2, 1]).cost.squeeze(), usual[[2, 1]], rtol=1e-6)
        assert_allclose(cj.simulate(*players, jax.random.key(2)).cost, usual[2], rtol=1e-6)
        assert (
            len({cj.simulate(*players, k).cost.item() for k in jax.random.split(jax.random.key(0))})
            == 2
        )


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
@pytest.mark.slow
@pytest.mark.sampled("rbg")
def test_draws_do_not_depend_on_the_batch_if_the_user_makes_rbg_keys(generator):
    def noise(seed):
        return jax.random.uniform(jax.random.split(jax.random.key(seed, impl=generator))[1], (2,))

    @jax.tree_util.register_static
    class Seeded:
        """Each round's cost draws its slope from a number of its own."""

        def problem(self, horizon):
            return cj.Problem(cj.domains.Box([1, 1], 2), horizon, lipschitz=2.0)

        def draw(self, key, index):
            seed = jax.random.randint(key, (), 0, 1000)
            cost = cj.functions.Custom(lambda x, seed: noise(seed) @ x, seed)
            return cost, cj.functions.Affine(noise(index), -9.0)

    players = cj.policies.NeelyYu2017(), Seeded(), 5
    swept = cj.sweep(*players, seeds=2).squeeze()
    for seed in range(2):
        out = cj.simulate(*players, jax.random.key(seed), record=cj.Record(functions=True))
        assert_allclose(out.constraints.a, [noise(index) for index in range(5)])
        assert_allclose(out.best_cost, sum(noise(int(s)).sum() for s in out.costs.data), rtol=1e-5)
        assert_allclose([swept.cost[seed], swept.regret[seed]], [out.cost, out.regret], rtol=1e-5)


def own_key(seed):
    return jax.random.key(seed, impl="unsafe_rbg")


DRAWS = {
    "gamma": lambda seed: jax.random.gamma(own_key(seed), 2.0, (3,)),
    "permutation": lambda seed: jax.random.permutation(own_key(seed), jnp.arange(3.0)),
    "bit generator": lambda seed: lax.rng_bit_generator(jnp.full(4, seed, "uint32"), (3,))[1] / 4e9,
}


@pytest.mark.parametrize("name", DRAWS)
@pytest.mark.slow
def test_the_first_call_that_meets_an_rbg_key_draws_as_a_plain_loop_does(name, monkeypatch):
    @jax.tree_util.register_static
    class Mine(Uniform):
        def costs(self, key):
            return jnp.tanh(DRAWS[name](jax.random.randint(key, (), 0, 10**6)))

    def in_a_loop(seed):
        keys = Stream.ROUNDS.round_keys(jax.random.key(seed), jnp.arange(4))
        return min(sum(map(Mine(3).costs, keys)))

    monkeypatch.setattr(batching, "_has_seen_rbg", False)
    swept = cj.sweep(LyapunovHedge(), Mine(3), 4, 40, [0.5, 1]).best_cost.sel(beta=1).squeeze()
    assert_allclose(swept[[0, 39]], [in_a_loop(0), in_a_loop(39)], rtol=1e-5)


@pytest.mark.slow
def test_a_search_plays_each_seed_with_its_own_rbg_key(monkeypatch):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Noisy(PenalisedOGD):
        def init(self, problem):
            key = own_key(jax.random.randint(problem.key, (), 0, 10**6))
            return super().init(problem)._replace(x=jax.nn.softmax(jax.random.normal(key, (3,))))

    monkeypatch.setattr(batching, "_has_seen_rbg", False)
    options = {"objective": "cost", "comparator": False, "progress": False}
    tuning = cj.tune(
        Noisy(0.1), RootCosts(), 1e9, horizon=5, seeds=3, steps=1, restarts=1, **options
    )
    alone = [
        cj.simulate(Noisy(0.1), RootCosts(), 5, jax.random.key(s), comparator=False)
        for s in range(3)
    ]
    assert_allclose(tuning.history[0, 0], np.mean([out.cost for out in alone]), rtol=1e-5)


def test_any_axes_are_mapped_as_by_a_loop(monkeypatch):
    def function(pair, shared):
        return DRAWS["gamma"](pair["seed"]) * pair["scale"] + shared, shared

    monkeypatch.setattr(batching, "_has_seen_rbg", True)
    seeds, scales = np.arange(4), np.arange(12.0).reshape(3, 4)
    mapped = batching.vmap(function, ({"seed": 0, "scale": 1}, None), (-1, None))
    found, shared = mapped({"seed": seeds, "scale": scales}, 2.0)
    rows = [function({"seed": seed, "scale": scales[:, seed]}, 2.0)[0] for seed in seeds]
    assert_allclose(found, np.stack(rows, -1), rtol=1e-6)
    assert shared == 2
