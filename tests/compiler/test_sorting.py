"""Fused sorting has JAX's order, bit for bit."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_array_equal

from cocojax.backends.fused import Fused
from cocojax.backends.xla import Xla
from tests.compiler.test_listed_operations import translated
from tests.compiler.test_rules import awkward, by_kernel, fused  # noqa: F401


def orders(x, y):
    return [
        jnp.argsort(x),
        jnp.argsort(x, axis=0, descending=True),
        lax.sort((x, y)),
        lax.sort((y, x, y), num_keys=2),
        lax.sort(x[:, :1]),
        lax.sort(x[:, :0]),
        *(lax.top_k(x, k) for k in (0, 1, 5, 30)),
        lax.top_k(x.T, 4, axis=0),
    ]


def assert_same_bits(ours, dtype, runs):
    rng = np.random.default_rng(0)
    values = awkward(dtype) if dtype != "bool" else np.array([False, True])
    if values.dtype.kind == "f":
        values = np.append(values, np.array([-np.nan, -0.0], dtype))
    x, y = rng.choice(values, (runs, 3, 37)), rng.integers(-2, 2, (runs, 3, 37), "int8")
    found, expected = (
        jax.tree.leaves(jax.vmap(partial(by_kernel, orders, backend=backend))(x, y))
        for backend in (ours, Xla())
    )
    for place, pair in enumerate(zip(found, expected, strict=True)):
        bits = (np.asarray(each).view(f"u{each.itemsize}") for each in pair)
        assert_array_equal(*bits, strict=True, err_msg=str(place))


@pytest.mark.parametrize("dtype", ["float32", "float64", "int8", "uint32", "int64", "bool"])
@pytest.mark.slow
@pytest.mark.sampled("*float32*")
def test_ties_nan_and_signed_zeros_are_in_jaxs_order(dtype, x64, fused):  # noqa: F811
    assert_same_bits(fused, dtype, runs=1)


def test_so_they_are_in_many_runs():
    assert_same_bits(Fused(), "float32", runs=5)


@pytest.mark.parametrize(
    ("function", "length", "is_left"),
    [
        (jnp.sort, 128, False),
        (jnp.sort, 129, True),
        (partial(lax.top_k, k=50), 128, False),
        (partial(lax.top_k, k=17), 129, True),
        (partial(lax.top_k, k=16), 4096, False),
        (partial(lax.top_k, k=16), 4097, True),
    ],
)
def test_a_long_axis_is_left_to_xla(function, length, is_left):
    assert bool(translated(function, np.ones(length, "float32")).root.slow) == is_left
