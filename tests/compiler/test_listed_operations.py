"""All that docs/kernels.md allows is translated, whichever primitives this jax writes it in."""

import re
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax, random
from jax.scipy import linalg, special, stats
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.compiler.errors import Declined
from cocojax.compiler.graph.program import Program
from cocojax.compiler.scan.tracing import Traced
from tests.backends.test_backends import backend_for
from tests.compiler.test_rules import both, fused  # noqa: F401

VECTOR = np.float32([0.7, 0.2, 0.55, 0.4])


def named(module, names, call=lambda function, x: function(x)):
    return {name: partial(call, getattr(module, name)) for name in names.split()}


def of_two(function, x):
    return function(x, x[::-1])


def matrix(x):
    return jnp.outer(x, x) + jnp.diag(x)


def of_matrix(function, x):
    return function(matrix(x))


def of_integers(function, x):
    return function((x * 1000).astype(jnp.int32) - 300)


def key_of(x):
    return random.key((x[0] * 1000).astype(jnp.int32))


def update(optimiser, x):
    return optimiser(0.1).update(x, optimiser(0.1).init(x), x)[0]


# For the words that begin each row of the manual's table, some functions of a vector.
LISTED = {
    "float32, float64": {
        "conversions": lambda x: [(x * 99).astype(each) for each in (bool, "int8", "uint32")],
        "device_put": jax.device_put,
        "empty_like": lambda x: jnp.empty_like(x).at[:].set(x),
    },
    "arithmetic": {
        **named(jnp, "abs sign square reciprocal round floor nan_to_num isfinite signbit"),
        **named(jnp, "maximum remainder hypot copysign isclose polyval", of_two),
        **named(jnp, "bitwise_count invert", of_integers),
        **named(lax, "clz", of_integers),
        **named(optax, "sgd adam adagrad rmsprop lion", update),
    },
    "`exp`, `log`": {
        **named(jnp, "exp exp2 expm1 log log2 log10 log1p sqrt cbrt sin cos tan sinc sinh cosh"),
        **named(jnp, "tanh arcsin arccos arctan arcsinh arctanh"),
        **named(jnp, "power arctan2 logaddexp", of_two),
        **named(jax.nn, "sigmoid softplus softmax log_softmax gelu silu elu mish standardize"),
        **named(special, "erf erfc erfinv ndtr ndtri log_ndtr logit entr logsumexp"),
        **named(special, "rel_entr kl_div xlogy", of_two),
        "normal density": stats.norm.logpdf,
    },
    "sums and other reductions": {
        **named(jnp, "sum prod mean var max ptp argmax cumsum cumprod nanmean diff"),
        **named(lax, "cummax cumlogsumexp"),
        **named(jnp, "dot outer kron", of_two),
        "norm": jnp.linalg.norm,
        "mask @ vector": lambda x: (x > 0.5) @ x,
        "integers @ vector": lambda x: jnp.arange(4) @ x,
        "mask @ mask": lambda x: (matrix(x) > 0.3) @ (x < 0.5),
        "reduce": lambda x: lax.reduce(matrix(x)[1:], 0.0, lambda a, b: a + b + a * b, [0]),
    },
    "reshaping": {
        **named(jnp, "diag diagonal trace tril flip ravel", of_matrix),
        "roll": lambda x: jnp.roll(x, x.argmin()),
        "pad": lambda x: jnp.pad(x, 1, "edge"),
        "at": lambda x: [getattr(x.at[x.argmin()], op)(x[0]) for op in ("set", "add", "subtract")],
        "interp": lambda x: jnp.interp(x, jnp.linspace(0, 1, 4), x),
    },
    "`sort`": {
        **named(jnp, "sort argsort median"),
        "quantile": lambda x: jnp.quantile(x, 0.3),
        "top_k": lambda x: lax.top_k(x, 2),
        "projection_simplex": optax.projections.projection_simplex,
        "projection_l1_ball": optax.projections.projection_l1_ball,
    },
    "small": {
        **named(jnp.linalg, "cholesky inv det slogdet eigvalsh", of_matrix),
        "solve": lambda x: jnp.linalg.solve(matrix(x), x),
        "cho_solve": lambda x: linalg.cho_solve(linalg.cho_factor(matrix(x)), x),
        "eigh": lambda x: jnp.linalg.eigh(matrix(x))[1] ** 2,
    },
    "`cond`": {
        "cond": lambda x: lax.cond(x[0] > 0.5, jnp.exp, jnp.sort, x),
        "switch": lambda x: lax.switch(x.argmin(), [jnp.exp, jnp.sin], x),
        "scan": lambda x: lax.scan(lambda total, y: (total * y, total), 1.0, x),
        "while_loop": lambda x: jax.vmap(partial(lax.while_loop, lambda y: y < 1, jnp.sinh))(
            lax.stop_gradient(x)
        ),
    },
    "`jax.random`": {
        **named(
            random,
            "uniform normal exponential gumbel laplace cauchy rademacher",
            lambda draw, x: x * draw(key_of(x), (4,)),
        ),
        **named(
            random,
            "bernoulli categorical permutation gamma dirichlet",
            lambda draw, x: draw(key_of(x), lax.stop_gradient(x)),
        ),
        "beta": lambda x: random.beta(key_of(x), *lax.stop_gradient((x, 3 / x))),
        "randint": lambda x: random.randint(key_of(x), (4,), 0, 9),
        "choice": lambda x: random.choice(key_of(x), 4, (2,), replace=False, p=x),
        "truncated_normal": lambda x: random.truncated_normal(key_of(x), -x, x),
        "multivariate_normal": lambda x: random.multivariate_normal(key_of(x), x, matrix(x)),
    },
}


def with_slope(function, x):
    results = jax.tree.leaves(function(x))
    if not any(jnp.issubdtype(each.dtype, jnp.floating) for each in results):
        return results
    return [
        *results,
        jax.grad(lambda x: sum(jnp.sum(y * 1.0) for y in jax.tree.leaves(function(x))))(x),
    ]


def translated(function, *arguments, on_gpu=False):
    traced = Traced.of(lambda held, *_: ((), function(*held)), arguments, (), np.zeros(1, bool))
    return Program.of(traced.step, [False] * len(traced.operands), lanes=1, on_gpu=on_gpu)


def test_each_row_of_the_manual_has_examples():
    page = (Path(__file__).parents[2] / "docs/kernels.md").read_text("utf-8")
    table = page.partition("| your round may have |")[2].partition("\n\n")[0]
    rows = re.findall(r"^\| (.*?) \|", table, re.M)
    assert all(map(str.startswith, rows, LISTED))
    assert len(rows) == len(LISTED)


@pytest.mark.parametrize("row", LISTED)
def test_none_is_declined_or_left_to_xla(row):
    refused = {}
    for name, function in LISTED[row].items():
        try:
            refused[name] = translated(partial(with_slope, function), VECTOR).root.slow
        except Declined as error:
            refused[name] = str(error)
    assert not {name: reason for name, reason in refused.items() if reason}


@pytest.mark.parametrize("row", LISTED)
@pytest.mark.slow
@pytest.mark.sampled("cpu-sums*")
def test_each_gives_xlas_result_and_slope(row, fused):  # noqa: F811
    for name, function in LISTED[row].items():
        ours, xlas = both(partial(with_slope, function), VECTOR, ours=fused)
        for found, expected in zip(ours, xlas, strict=True):
            assert_allclose(found, expected, rtol=2e-5, atol=5e-6, err_msg=name)


@pytest.mark.parametrize("rate", [1.0, 9.5, 30.0])
def test_a_poisson_draw_is_left_to_xla_unless_it_is_sure_to_be_the_same(rate):
    def draw(key):
        return random.poisson(key, rate, (200,))

    (found,), (expected,) = both(draw, random.key(0))
    assert np.mean(found != expected) <= 0.01 * (rate >= 10)
    if rate >= 10 or "random_poisson" in str(jax.make_jaxpr(draw)(random.key(0))):
        assert bool(translated(draw, random.key(0)).root.slow) == (rate >= 10)


def test_so_xla_draws_the_arrivals_of_job_scheduling():
    players = cj.policies.TemperedOGD(), cj.adversaries.JobScheduling()
    backend = backend_for(*players, runs=64, streams=64)
    assert (backend.kernel, backend.draws_in_rounds) == ("fused", False)
