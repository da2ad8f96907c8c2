"""The GPU's fused kernel, executed on the CPU. test_backends.py and test_compiler.py have more."""

import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from benchmarks import gpus
from cocojax import unseen_gpu
from cocojax.adversaries import PaperExperts, PlantedSmooth, Replay
from cocojax.backends.choice import choose_backend
from cocojax.backends.fused.tracing import Traced
from cocojax.backends.fused.warp import source
from cocojax.backends.fused.warp.source import Source
from cocojax.backends.fused.warp_backend import Warp
from cocojax.backends.interface import Backend
from cocojax.backends.xla.counting_later import CountingLater
from cocojax.policies import CoverHedge, LyapunovHedge
from cocojax.sweeps.execution import tiling
from tests.instances import random_table, random_tables
from tests.test_backends import plan_of

TWICE = cj.functions.Custom(lambda x, row: (row @ x) * (1 + x @ x) / 2, random_tables(90, 4)[0])


@pytest.mark.slow
def test_in_float32_with_a_short_last_chunk_and_tile(warp, monkeypatch):
    monkeypatch.setattr(Warp, "chunk_rounds", 300)  # 307 is prime.
    monkeypatch.setattr(tiling, "_LANES", 32)  # So is 37.
    grid = (LyapunovHedge(), PaperExperts(), 307, 37, [0.6, 1])
    ours, expected = (cj.sweep(*grid, kernel=kernel) for kernel in (warp, "ordinary"))
    scores = ["cost", "ccv", "regret"]
    xr.testing.assert_allclose(ours[scores], expected[scores], rtol=1e-5, atol=0)
    xr.testing.assert_allclose(ours, expected, rtol=1e-4)


PROBLEMS = {
    "tables": (LyapunovHedge(), [random_table(90, 64, seed) for seed in range(2)]),
    "x twice": (
        cj.policies.Jenatton2016(),
        Replay(cj.domains.Simplex(4), TWICE, TWICE, lipschitz=3),
    ),
    "the largest cover": (CoverHedge(points=2**16), PlantedSmooth(2)),
    "a solver": (cj.policies.Recoo(), cj.adversaries.YuNeelyLinear()),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.slow
@pytest.mark.sampled("x twice", "the largest cover")
def test_it_takes_other_problems_and_records_them(name, warp):
    grid = {"beta": [0.6, 1], "record": cj.Record(rounds=[1, 45, 90], actions=True)}
    ours, expected = (
        cj.sweep(*PROBLEMS[name], 90, **grid, comparator=False, kernel=kernel)
        for kernel in (warp, Backend())
    )
    xr.testing.assert_allclose(ours, expected, rtol=2e-5, atol=2e-5)


def test_threads_take_turns_where_their_scratch_would_be_too_large(warp, monkeypatch):
    def step(scale, carry, x):
        return jnp.roll(carry, 1) * scale + x, carry.sum()

    def batched(backend):
        scan = jax.vmap(lambda scale, xs: backend.scan(step, scale, jnp.ones(300), xs), (0, None))
        return jax.jit(jax.vmap(scan, (None, 0)))(np.arange(7.0), np.arange(15.0).reshape(5, 3))

    monkeypatch.setattr(source, "SCRATCH_BYTES", 300 * 4 * 9)
    jax.tree.map(assert_array_equal, batched(warp), batched(Backend()))


def test_a_long_sum_keeps_its_digits(warp):
    terms = np.full((1, 4096), 0.1, np.float32)
    _, total = warp.scan(lambda _, carry, x: (carry, x.sum()), (), (), terms)
    assert_allclose(total, 4096 * float(terms[0, 0]), rtol=1e-7)


def test_denormals_are_right_where_the_processor_keeps_them(warp):
    """XLA takes them for zero on its CPU's threads, but not on a GPU. So Warp launches this one."""
    import warp as wp

    from cocojax.backends.fused.warp.launch import kernel_of

    x = np.float32([[1e-44, 3e-39, 2e-38, 1.0]])
    traced = Traced.of(lambda _, carry, x: (carry, jnp.log(x)), (), (), x)
    given, found = wp.array(x.view(np.uint32).ravel(), device="cpu"), wp.zeros(4, wp.uint32, "cpu")
    wp.launch(kernel_of(Source.of(traced.step, ()).text), 1, [given, found, found], device="cpu")
    assert_allclose(found.numpy().view(np.float32), np.log(x[0].astype(float)), rtol=2e-7)


@pytest.mark.slow
def test_a_users_gradient_is_left_to_xla(warp):
    def ccv(beta, kernel):
        return cj.simulate(LyapunovHedge(beta, c=1), random_table(9, 3), kernel=kernel).ccv

    assert_allclose(jax.grad(ccv)(0.8, warp), jax.grad(ccv)(0.8, Backend()), rtol=1e-5)


def squares(x, row):
    grid = x[0] * row[:, None] + x[1] * row[None]
    return jnp.sum(grid[::-1] * grid.T) / row.size**2


@pytest.mark.parametrize(
    ("policy", "costs", "options", "obstacle"),
    [
        (CoverHedge(points=300**2), None, {}, "90,000 numbers, and the limit is 65,536"),
        (CoverHedge(points=8, split=True), None, {}, "split over devices"),
        (CoverHedge(points=8), None, {"gradients": {"ccv": "beta"}}, "takes no gradients"),
        (cj.policies.Recoo(), lambda x, row: jnp.sort(x)[0], {}, "the operation sort"),
        (cj.policies.Jenatton2016(), squares, {}, "temporary arrays of over 4 MiB"),
    ],
)
def test_what_cannot_be_fused_is_named(policy, costs, options, obstacle):
    constraints = cj.functions.Affine(np.zeros((3, 2)))
    f = cj.functions.Custom(costs, np.zeros((3, 1100))) if costs else constraints
    adversary = Replay(cj.domains.Box([0, 0], [1, 1]), f, constraints, lipschitz=1)
    with pytest.raises(cj.InputError, match=f"{obstacle}.*Use the ordinary kernel"):
        cj.sweep(policy, adversary, comparator=False, kernel=Warp(), **options)


def test_without_warp_or_its_driver_the_ordinary_kernel_plays(monkeypatch, warp):
    client = types.SimpleNamespace(platform_version="PJRT C API\ncuda 12090")
    gpu = types.SimpleNamespace(platform="gpu", client=client, local_hardware_id=99)
    work = plan_of("LyapunovHedge").work._replace(device=gpu, in_sweep=True)
    with pytest.warns(cj.RunWarning, match=r"ordinary kernel plays.*a driver for CUDA \d+"):
        assert choose_backend("fused", work) == CountingLater()
    monkeypatch.setitem(sys.modules, "cocojax.backends.fused.warp.launch", None)
    with pytest.warns(cj.RunWarning, match=r"ordinary kernel plays.*extra \[cuda\]"):
        assert choose_backend("fused", work) == CountingLater()


@pytest.mark.slow
def test_the_kernel_compiles_for_a_t4(warp):
    players = cj.policies.TemperedHedge(), random_table(9, 3)
    with gpus.kernels_made() as texts:
        jax.jit(lambda: cj.simulate(*players, kernel=warp).ccv).lower()
    (text,) = texts
    assert b".target sm_75" in gpus.assembly(text, 75)


@pytest.mark.skipif(
    jax.default_backend() != "cpu" or bool(jax.config.jax_platforms),
    reason="It is seen, or ruled out.",
)
def test_a_gpu_that_jax_cannot_see_is_mentioned_once(monkeypatch):
    listed = b"GPU 0: Tesla T4 (UUID: GPU-1)\n"
    monkeypatch.setattr(subprocess, "run", lambda *_, **__: types.SimpleNamespace(stdout=listed))
    unseen_gpu._look_once.cache_clear()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    cj.simulate(LyapunovHedge(), table := random_table(3))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    with pytest.warns(cj.RunWarning, match=r"a GPU \(Tesla T4\) that JAX cannot see.*\[cuda\]"):
        cj.simulate(LyapunovHedge(), table)
    cj.sweep(LyapunovHedge(), table)


def test_launches_are_counted_through_loops_of_known_length():
    def program(x):
        x = jax.lax.fori_loop(0, 7, lambda _, x: jnp.sort(x), x)
        return jax.lax.while_loop(lambda x: x[0] < 9, jnp.sort, x)

    module = jax.jit(program).lower(jnp.ones(3)).compile().as_text()
    once, more = gpus.count(module), gpus.count(module.replace('"n":"7"', '"n":"17"'))
    assert once.waits == more.waits == 1
    assert more.launches - once.launches in (20, 30, 40)  # A sort, the counter and any copies.
