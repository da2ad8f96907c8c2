"""The GPU's fused kernel, in Pallas's interpreter. tests/test_backends.py has more."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cocojax as cj
from benchmarks import h100
from cocojax.adversaries import PaperExperts, PlantedSmooth, ReactiveExperts
from cocojax.backends.fused.mosaic import InterpretedMosaic, Mosaic
from cocojax.numerics.entrywise import Unwritable
from cocojax.policies import CoverHedge, LyapunovHedge
from cocojax.sweeps.execution import tiling
from tests.instances import random_table, random_tables

SCORES = ["cost", "ccv", "regret"]
interpreted_scan = InterpretedMosaic().scan
TABLES = random_tables(90, 4)


def products(rows):
    return cj.functions.Custom(lambda x, row: row @ x, rows)


def fused(*arguments, **options):
    return cj.sweep(*arguments, kernel=InterpretedMosaic(), **options)


def ordinary(*arguments, **options):
    return cj.sweep(*arguments, kernel="ordinary", **options)


@pytest.mark.slow
def test_it_equals_the_ordinary_one_with_a_short_last_chunk_and_tile(monkeypatch):
    monkeypatch.setattr(Mosaic, "chunk_rounds", 128)  # 307 is prime.
    monkeypatch.setattr(tiling, "_LANES", 32)  # So is 37.
    grid = (LyapunovHedge(), PaperExperts(), 307, 37, [0.6, 1])
    ours, expected = fused(*grid), ordinary(*grid)
    xr.testing.assert_allclose(ours[SCORES], expected[SCORES], rtol=1e-5, atol=0)
    xr.testing.assert_allclose(ours, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("policy", "adversaries"),
    [
        (LyapunovHedge(), [random_table(90, 64, seed) for seed in range(2)]),
        (LyapunovHedge(), cj.adversaries.PiecewiseExperts()),
        (LyapunovHedge(), cj.adversaries.Replay(cj.domains.Simplex(4), *map(products, TABLES))),
    ],
)
@pytest.mark.slow
@pytest.mark.sampled("*-Replay")
def test_the_fused_kernel_takes_other_problems_and_records_them(policy, adversaries):
    grid = {"beta": [0.6, 1], "record": cj.Record(rounds=[1, 45, 90], actions=True)}
    ours, expected = (play(policy, adversaries, 90, **grid) for play in (fused, ordinary))
    xr.testing.assert_allclose(ours, expected, rtol=1e-5, atol=1e-5)


def test_a_fused_scan_is_a_scan_over_several_blocks_of_lanes():
    offsets = jnp.arange(3.0)

    def step(scale, carry, x):
        values, count, _ = carry
        values = jnp.ceil(values * scale + x) / 4 + offsets + (1 + values**2) ** -1
        return (values, count + 1, jnp.isfinite(values).all() & x[0].astype(bool)), values.sum()

    def batched(scan):
        start = np.ones(3, np.float32), np.int32(0), np.False_
        over_scales = jax.vmap(lambda scale, xs: scan(step, scale, start, xs), (0, None))
        return jax.jit(jax.vmap(over_scales, (None, 0)))(np.linspace(-1, 1, 130), xs)

    xs = np.random.default_rng(0).normal(size=(2, 7, 3))
    expected = batched(lambda step, p, c, xs: jax.lax.scan(lambda c, x: step(p, c, x), c, xs))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5), batched(interpreted_scan), expected)


@pytest.mark.parametrize(
    ("operation", "obstacle"),
    [(jnp.sort, "operation sort"), (jnp.log1p, "operation log1p"), (jnp.float16, "of float16")],
)
def test_the_interpreter_refuses_what_a_gpu_would(operation, obstacle):
    with pytest.raises(Unwritable, match=obstacle):
        interpreted_scan(lambda _, c, x: (c + operation(x), ()), (), jnp.ones(2), jnp.ones((3, 2)))


@pytest.mark.parametrize(
    ("policy", "adversary", "obstacle"),
    [
        (LyapunovHedge(), ReactiveExperts(), "the adversary is adaptive"),
        (LyapunovHedge(), random_table(9, 65), "an array of 65 numbers, and the limit is 64"),
        (cj.policies.Recoo(), PlantedSmooth(), "a round has"),
        (CoverHedge(points=8, split=True), PlantedSmooth(1), "split over devices"),
    ],
)
def test_what_cannot_be_fused_is_named(policy, adversary, obstacle):
    with pytest.raises(cj.InputError, match=f"{obstacle}.*Use the ordinary kernel"):
        fused(policy, adversary, 9, comparator=False)


def test_float64_is_refused(x64):
    with pytest.raises(cj.InputError, match="only in float32"):
        fused(LyapunovHedge(), PaperExperts())


def test_launches_are_counted_through_loops_of_known_length():
    def program(x):
        x = jax.lax.fori_loop(0, 7, lambda _, x: jnp.sort(x), x)
        return jax.lax.while_loop(lambda x: x[0] < 9, jnp.sort, x)

    module = jax.jit(program).lower(jnp.ones(3)).compile().as_text()
    once, more = h100.count(module), h100.count(module.replace('"n":"7"', '"n":"17"'))
    assert once.waits == more.waits == 1
    assert more.launches - once.launches in (20, 30, 40)  # A sort, the counter and any copies.
