"""The digest fails closed, and JAX's settings are part of a trace's identity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.engine.keys import Stream
from cocojax.identity.code import code_of
from cocojax.jax_internals import custom_rules
from cocojax.jax_internals.primitives import new_primitive
from tests.instances import Uniform

X = np.ones(3, np.float32)
# As a user's global would, it changes what one and the same function computes.
held = {}


def with_slope(slope, function=lambda x: 0 * x):
    ruled = jax.custom_jvp(function)
    ruled.defjvps(lambda tangent, *_: slope * tangent)
    return ruled


def reversed_slope(slope):
    return jax.custom_gradient(lambda x: (0 * x, lambda cotangent: slope * cotangent))


def root(slope):
    return lambda x: lax.custom_root(lambda y: y - x, x, lambda _, y: y, lambda _, y: slope * y)


def draws(partitionable):
    def draw(x):
        with jax.threefry_partitionable(bool(partitionable)):
            return jax.random.uniform(jax.random.key(0), x.shape)

    return draw


CHANGES = {
    "defjvps": with_slope,
    "defjvps on a function of JAX's": lambda slope: with_slope(slope, jnp.floor),
    "defjvps on relu": lambda slope: with_slope(slope, jax.nn.relu.fun),
    "custom_gradient": reversed_slope,
    "custom_root": root,
    "a setting inside": draws,
}


def code_with(function):
    held["function"] = function
    return code_of(call_held, X)


def call_held(x):
    return held["function"](x)


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_that_no_equation_shows_makes_another_code(name):
    first, second = (code_with(CHANGES[name](value)) for value in (0.0, 1.0))
    assert first.jaxpr is not None
    assert first is not second


@pytest.mark.parametrize(
    "function", [jax.nn.relu, jax.vmap(jax.nn.relu), lambda x: jax.nn.relu(x.sum())]
)
def test_relus_rule_is_traced_once_and_gives_the_same_digest(function, monkeypatch):
    remembered = code_with(function).digest
    monkeypatch.setattr(custom_rules, "is_plain_relu", lambda _: False)
    assert code_with(function).digest == remembered
    monkeypatch.undo()
    code_with(jax.nn.relu)
    monkeypatch.setattr(custom_rules, "traced", None)
    assert code_with(jax.nn.relu).is_complete


def test_a_rule_that_a_user_gives_to_relu_itself_counts(monkeypatch):
    monkeypatch.setattr(jax.nn.relu, "jvp", jax.nn.relu.jvp)  # To put it back afterwards.
    digests, slope = {code_with(jax.nn.relu).digest}, []
    jax.nn.relu.defjvps(lambda tangent, *_: slope[-1] * tangent)
    for value in (2.0, 3.0):
        slope.append(value)
        digests.add(code_with(jax.nn.relu).digest)
    assert len(digests) == 3


def test_a_rule_inside_a_rule_counts():
    def nested(slope):
        outer = jax.custom_jvp(lambda x: 0 * x)
        outer.defjvp(lambda xs, tangents: (0 * xs[0], tangents[0] * with_slope(slope)(xs[0])))
        return outer

    assert code_with(nested(0.0)).digest != code_with(nested(1.0)).digest


@pytest.mark.parametrize(
    "function",
    [
        jax.nn.softplus,
        jax.nn.relu,
        jax.checkpoint(jnp.sin, policy=lambda *_, **__: True),
        lambda x: jnp.searchsorted(x, x),
        lambda x: jnp.linalg.det(jnp.diag(x)),
        lambda x: cj.domains.NuclearBall((3, 3), 1.0).project(jnp.diag(x)),
        with_slope(2.0),
    ],
)
def test_the_same_function_has_the_same_complete_code(function):
    code = code_with(function)
    assert code is code_with(function)
    assert code.is_complete


def test_a_parameter_that_is_not_understood_makes_every_trace_differ():
    class Table:
        """Its text hides what it holds, and it may be changed in place."""

        __module__, __slots__ = "jax.newer", ("values",)

        def __repr__(self):
            return "Table"

    primitive, table = new_primitive("newer", lambda x, table: [x], lambda x, table: [x]), Table()
    first, second = (code_with(lambda x: primitive.bind(x, table=table)) for _ in range(2))
    assert first.jaxpr is not None
    assert first is not second
    assert not first.is_complete


@pytest.mark.parametrize("kernel", ["auto", "xla"])
@pytest.mark.parametrize("order", [(False, True), (True, False)], ids=str)
@pytest.mark.slow
def test_draws_follow_the_threefry_setting_from_call_to_call(kernel, order):
    adversary, record = Uniform(6 + order[0]), cj.Record(functions=True)
    for partitionable in order:
        with jax.threefry_partitionable(partitionable):
            out = cj.simulate(
                cj.policies.LyapunovHedge(), adversary, 9, record=record, kernel=kernel
            )
            keys = Stream.ROUNDS.round_keys(jax.random.key(0), jnp.arange(9))
            expected = np.stack([adversary.costs(key) for key in keys])
        assert_allclose(out.costs.a, expected)
        assert_allclose(out.best_cost, expected.sum(0).min(), rtol=1e-6)
