"""Samples pair their values, and many variants held as columns are those built one by one."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import PaperExperts, PlantedSmooth, Table
from cocojax.engine.options import Options
from cocojax.policies import AdaptiveHedge, CoverHedge, Jenatton2016, LyapunovHedge
from cocojax.sweeps.grid import families
from cocojax.sweeps.grid.grid import Grid
from cocojax.sweeps.store.claims import claims
from tests.instances import PenalisedOGD, RootCosts, random_tables

RANDOM = np.random.default_rng(0).random((3, 301))
TABLE = Table(*random_tables(6, 3))


@pytest.mark.slow
def test_each_sample_is_the_run_with_its_values(played, tmp_path):
    frame = pd.DataFrame({"beta": [0.6, 0.9, 0.6], "c": [1, 2, 1], "cheap_cost": [0.1, 0.15, 0.3]})
    policies = {"hedge": LyapunovHedge(), "plain": AdaptiveHedge()}
    grid = policies, {"paper": PaperExperts(), "roots": RootCosts()}, 30, 2
    options = {"axes": {"hedge.budget": [0, 1]}, "out": tmp_path}
    ds = cj.sweep(*grid, samples=frame, **options)
    assert ds.ccv.dims == ("policy", "adversary", "seed", "hedge.budget", "sample")
    assert len(played) == 2 * (6 + 6 + 3 + 1)
    for row, (beta, c, cost) in frame.iterrows():
        players = LyapunovHedge(beta, 1, c), PaperExperts(cheap_cost=cost)
        expected = cj.simulate(*players, 30, jax.random.key(1))
        ours = ds.sel({"policy": "hedge", "adversary": "paper", "seed": 1, "hedge.budget": 1})
        ours = ours.isel(sample=row)
        assert_allclose([ours.cost, ours.ccv], [expected.cost, expected.ccv], rtol=1e-5)
        assert (ours.beta, ours.c, ours.cheap_cost, ours.policy_beta) == (beta, c, cost, beta)
    rows = cj.summary(ds.sel(policy="hedge", adversary="paper")).frame
    assert rows.c.tolist() == 2 * frame.c.tolist()
    assert rows.beta.tolist() == 2 * frame.beta.tolist()

    played.clear()
    more = pd.concat([frame[::-1], frame[:1].assign(c=3)])
    grown = cj.sweep(*grid, samples=more, **options, extend=True)
    assert len(played) == 2 * (2 + 2 + 1)
    assert np.array_equal(grown.cost.isel(sample=[2, 1, 0]), ds.cost)


@pytest.mark.slow
def test_each_sample_has_its_own_comparator():
    samples = {"margin": [0.1, 0.2], "beta": [0.5, 0.9], "budget": [0, 0.5]}
    ds = cj.sweep(cj.policies.SmoothOGD(), PlantedSmooth(2), 8, samples=samples).squeeze()
    expected = cj.simulate(cj.policies.SmoothOGD(0.9, 0.5), PlantedSmooth(2, margin=0.2), 8)
    assert_allclose(ds.regret[1], expected.regret, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": {"beta": [0.5, 0.6], "c": [1]}}, "2 of beta, 1 of c"),
        ({"samples": {"c": [1]}, "axes": {"c": [2]}}, "c is both sampled and an axis"),
        ({"samples": {"beta": [1]}, "beta": 0.5}, "beta is both sampled and an axis"),
        ({"samples": {"policy.c": [1]}, "axes": {"c": [2]}}, "set the same field"),
        ({"samples": {"cc": [1]}}, "not a numeric field"),
        ({"samples": {"c": [1, np.nan]}}, "c must be a finite number"),
        ({"samples": {"c": np.r_[RANDOM[0], -1, RANDOM[1]]}}, "c must be .* but is -1"),
        ({"samples": {"beta": [2]}}, r"beta must be a number in \[0, 1\]"),
        ({"samples": [0.5]}, "samples must give the values of each field"),
        ({"samples": pd.DataFrame([[1, 2]], columns=["c", "c"])}, "two columns of one name"),
        # Each is within its limits, and neither is extreme. Their difference is below 0.
        (
            {
                "samples": {
                    "best_cost": np.r_[0.3 + RANDOM[0] / 9, 0.01, 0.02],
                    "cost_noise": np.r_[RANDOM[1] / 10, 0.005, 0.03],
                }
            },
            "rescale",
        ),
    ],
)
def test_bad_samples_are_refused(options, message):
    with pytest.raises(cj.InputError, match=message):
        cj.sweep(LyapunovHedge(), PaperExperts(), 5, **options)


def user(post_init=None, **members):
    members |= {"__post_init__": post_init} if post_init else {}
    kind = dataclasses.dataclass(frozen=True)(type("Mine", (PenalisedOGD,), members))
    return jax.tree_util.register_dataclass(kind)()


def setting(name, value):
    return lambda self: object.__setattr__(self, name, value(self))


def positive(self):
    if isinstance(self.rate, float) and self.rate < 0:
        raise ValueError


def fussy(self, problem):
    assert self.rate != 0.5


CASES = {
    "built in": (LyapunovHedge(), TABLE, {"beta": RANDOM[0], "budget": RANDOM[1]}, 2),
    "float32": (Jenatton2016(), TABLE, {"beta": RANDOM[0].astype("f")}, 2),
    "whole numbers": (LyapunovHedge(), TABLE, {"c": np.arange(1, 302)}, 2),
    "a cover": (CoverHedge(points=9), PlantedSmooth(2), {"c": 1 + RANDOM[0]}, 2),
    "both": (
        LyapunovHedge(),
        PaperExperts(),
        {"c": 1 + RANDOM[0], "cost_noise": RANDOM[1] / 10},
        2,
    ),
    "users": (user(), RootCosts(), {"rate": RANDOM[0], "level": RANDOM[1]}, 2),
    "validated": (user(positive), TABLE, {"rate": RANDOM[0]}, 2),
    "derived": (user(setting("weight", lambda p: 2 * p.rate)), TABLE, {"rate": RANDOM[0]}, 302),
    "reduced": (user(setting("weight", lambda p: np.max(p.rate))), TABLE, {"rate": RANDOM[0]}, 302),
    "clipped": (user(setting("rate", lambda p: min(p.rate, 0.5))), TABLE, {"rate": RANDOM[0]}, 302),
    "checked": (user(check=fussy), TABLE, {"rate": RANDOM[0]}, 302),
    "static": (LyapunovHedge(), PaperExperts(), {"experts": 13 + np.arange(301) % 2}, 302),
}


@pytest.mark.parametrize("case", CASES)
def test_columns_hold_the_variants_that_would_be_built_singly(case, monkeypatch):
    policy, adversary, samples, count = CASES[case]

    def grid():
        return Grid(policy, adversary, 6, 1, None, None, Options.of(), samples)

    together = grid()
    assert len(together.policies) + len(together.adversaries) == count
    monkeypatch.setattr(families, "_MOST_BUILT_SINGLY", 10**6)
    singly = grid()
    for side in ("policies", "adversaries"):
        ours = [f.member(row) for f in getattr(together, side) for row in range(len(f.indices))]
        for one, other in zip(ours, getattr(singly, side), strict=True):
            assert jax.tree.structure(one) == jax.tree.structure(other.player)
            assert all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other.player)))
    xr.testing.assert_identical(xr.Dataset(claims(together)), xr.Dataset(claims(singly)))


@pytest.mark.slow
def test_and_they_give_the_same_bits(monkeypatch):
    policy, adversary, samples, _ = CASES["both"]

    def sweep():
        policies = {"hedge": policy, "mine": user()}
        return cj.sweep(policies, adversary, 6, samples=samples | {"rate": RANDOM[2]})

    together = sweep()
    monkeypatch.setattr(families, "_MOST_BUILT_SINGLY", 10**6)
    xr.testing.assert_identical(together, sweep())
    assert len(np.unique(together.cost)) > 550
