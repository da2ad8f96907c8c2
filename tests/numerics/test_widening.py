"""A float32 computation carried out in float64 keeps its meaning."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from cocojax.numerics.widening import in_float64

X = np.array([1.0, 2, 3], np.float32)


def small_change(x):
    """Of 3·10⁻¹⁰·x, which float32 loses, through a loop and a branch."""

    def step(index, y):
        return jax.lax.cond(index > 1, lambda: y + 1e-10 * x, lambda: y)

    return jax.lax.fori_loop(0, 5, step, x) - x


def test_it_keeps_what_float32_loses_under_every_transformation():
    def widened(x):
        return in_float64(small_change, x)

    assert not small_change(X).any()
    assert widened(X).dtype == np.float32
    assert_allclose(widened(X), 3e-10 * X, rtol=1e-5)
    assert_allclose(jax.jit(jax.vmap(widened))(np.stack([X, X])), [3e-10 * X] * 2, rtol=1e-5)
    for jacobian in jax.jacfwd, jax.jacrev:
        assert_allclose(jax.jit(jacobian(widened))(X), 3e-10 * np.eye(3), rtol=1e-5)


def test_random_numbers_bits_callbacks_and_other_types_are_as_they_were():
    matrix = np.random.default_rng(0).normal(size=(3, 3)).astype(np.float32)

    def awkward(x, key):
        return {
            "drawn": jax.random.normal(key, (3,)),
            "bits": jax.lax.bitcast_convert_type(x / 3, jnp.int32) >> 4,
            "next": jnp.nextafter(x, 9.0) - x,
            "called": jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((3,), np.float32), x),
            "half": (x / 3).astype(jnp.bfloat16).astype(float),
            "wrapped": (x * 100).astype(jnp.int32).astype(jnp.int8) * 2,
            "complex": jnp.abs(jnp.fft.fft(x)),
            "solved": jnp.linalg.solve(matrix, x),
            "scattered": jax.grad(lambda x: jnp.sum(x[np.array([0, 0, 2])] ** 2))(x),
            "index": jnp.argmax(x),
        }

    arguments = jnp.asarray(X), jax.random.key(0)
    plain, wide = awkward(*arguments), jax.jit(lambda *a: in_float64(awkward, *a))(*arguments)
    for name, value in plain.items():
        assert wide[name].dtype == value.dtype
        if name in ("drawn", "complex", "solved"):
            assert_allclose(wide[name], value, rtol=1e-5)
        else:
            assert_array_equal(wide[name], value, name)
