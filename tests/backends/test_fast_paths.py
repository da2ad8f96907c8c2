"""Each faster route gives what the plain one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax.functions import Custom, SquaredHinge
from cocojax.geometry.evaluation import evaluate, needs_columns
from cocojax.geometry.functions import Several
from cocojax.geometry.tangents import tangents
from cocojax.numerics.threefry import fold_in_each

MATRIX = np.array([[1.0, -2], [0.5, 3], [2, 1]])
WRITTEN_OUT = {
    "a distance": lambda x, c: 0.5 * jnp.sum((x - c) ** 2),
    "a quadratic form": lambda x, c: x @ (MATRIX.T @ MATRIX) @ x + c @ x,
    "several constraints": lambda x, c: MATRIX @ (x - c),
    "norms": lambda x, c: jnp.linalg.norm(x - c) + jnp.linalg.norm(x, 1) + jnp.abs(x).max(),
    "entries": lambda x, c: jnp.stack([x[1] - c[0], jax.nn.relu(x[0]), *x]),
    "a table": lambda x, c: jax.nn.softplus(jnp.outer(x, jnp.append(c, 1)).T).sum(0)[1:],
    "a constant": lambda x, c: c[0],
}
MAPPED = {
    "a sort": lambda x, c: jnp.sort(x * c)[1],
    "many examples": lambda x, c: jnp.sum((np.tile(MATRIX, (20, 1)) @ (x - c)) ** 2),
}


@pytest.mark.parametrize("seed", [0, 2**31 - 1])
def test_the_rounds_keys_are_jaxs(seed):
    key, indices = jax.random.split(jax.random.key(seed))[0], np.int32([0, 1, 77, 2**31 - 1])
    expected = jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
    assert_array_equal(*map(jax.random.key_data, (fold_in_each(key, indices), expected)))


@pytest.mark.parametrize("name", WRITTEN_OUT | MAPPED)
@pytest.mark.slow
def test_a_users_function_on_a_cover(name, x64):
    rule, c = (WRITTEN_OUT | MAPPED)[name], jnp.array([0.3, -0.6])
    assert needs_columns(Custom(rule, c), 2) == (name in MAPPED)
    for domain in (cj.domains.Box([-1, 0], [1, 1]), cj.domains.Ball([0, 0], 1)):
        cover = cj.covers.lattice(domain, points=30)
        values = jax.jit(evaluate)(Custom(rule, c), cover.layout)
        expected = jax.jit(jax.vmap(lambda x: jnp.max(rule(x, c))))(cover.points)
        assert_allclose(values.ravel(), expected, atol=1e-13)


def test_its_own_derivative_and_what_it_closes_over_are_kept():
    @jax.custom_jvp
    def level(x):
        return x

    level.defjvps(lambda tangent, *_: 3 * tangent)
    points = cj.covers.lattice(cj.domains.Box(0, 1), points=4).layout
    total = jax.grad(lambda c: evaluate(Custom(lambda x, _: level(c * x[0])), points).sum())
    assert_allclose(total(1.0), 3 * 2)


class Shuffler:
    """It draws with JAX's own functions, and once for the whole run."""

    def problem(self, horizon):
        return cj.adversaries.expert_problem(4, horizon)

    def draw_once(self, key, horizon):
        return jax.random.uniform(key, (4,))

    def draw(self, key, index, costs):
        violations = jax.random.bernoulli(key, 0.5, (4,)) * jnp.arange(4.0) / 4
        return cj.adversaries.expert_round(jax.random.permutation(key, costs), violations)


@pytest.mark.parametrize(
    "adversary", [jax.tree_util.register_static(Shuffler)(), cj.adversaries.PlantedSmooth(2)]
)
@pytest.mark.slow
def test_seeds_in_lanes_draw_what_a_lone_run_does(adversary, x64):
    policy = cj.policies.TemperedOGD()
    swept = cj.sweep(policy, adversary, 30, seeds=32, comparator=False).squeeze()
    for seed in (0, 31):
        alone = cj.simulate(policy, adversary, 30, jax.random.key(seed), comparator=False)
        assert_allclose([swept.cost[seed], swept.ccv[seed]], [alone.cost, alone.ccv], rtol=1e-10)


def product(kind, result, scale=100):
    def rule(x, _):
        narrow = jnp.round(scale * x).astype(kind)
        return jax.lax.dot(narrow, narrow, preferred_element_type=result)

    return rule


@pytest.mark.parametrize(
    ("rule", "declines"),
    [
        (product(jnp.int8, jnp.int32), False),
        (product(jnp.bfloat16, jnp.float32), False),
        (product(jnp.bfloat16, jnp.bfloat16, scale=8), True),  # XLA may skip its rounding.
        (lambda x, _: jax.lax.dot(x, x, precision="F32_F32_F32"), True),
        (lambda x, _: jax.lax.reshape(jnp.outer(x, x + 1), (4,), (1, 0))[1], True),
    ],
)
@pytest.mark.slow
def test_a_rule_for_an_operation_heeds_its_parameters_or_declines(rule, declines):
    cover = cj.covers.lattice(cj.domains.Box([0, 0], [1, 1]), points=30)
    assert needs_columns(Custom(rule), 2) == declines
    expected = jax.jit(jax.vmap(Custom(rule)))(cover.points)
    assert_allclose(jax.jit(evaluate)(Custom(rule), cover.layout).ravel(), expected, rtol=1e-6)


def test_the_gradients_of_many_constraints_take_memory_in_proportion():
    rng = np.random.default_rng(0)
    a, b, x = rng.normal(size=(500, 3)), rng.normal(size=500), rng.normal(size=3)
    g = Several((SquaredHinge(a, b), Custom(lambda x, _: x @ x)))
    expected = np.r_[2 * np.maximum(a @ x + b, 0)[:, None] * a, [2 * x]]
    assert_allclose(jax.jit(tangents)(g, x)[1], expected, atol=1e-4)
    made = (v.aval for each in jax.make_jaxpr(tangents)(g, x).eqns for v in each.outvars)
    assert max(array.size for array in made) <= 500 * 3 * 3
