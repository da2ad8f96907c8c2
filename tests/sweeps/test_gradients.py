"""A sweep's gradients are those of `simulate`, and agree with finite differences."""

import dataclasses
import functools
import json
import signal

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax import plots
from cocojax.adversaries import CutOff, PaperExperts, PlantedSmooth, Table
from cocojax.cli.main import main
from cocojax.policies import AdaptiveHedge, CoverHedge, LyapunovHedge, SmoothOGD
from cocojax.sweeps import study
from tests.instances import PenalisedOGD, random_table, random_tables
from tests.processes import finished, pieces, sweeping, wait_until

HORIZON, SEEDS, BETAS = 300, 2, [0.6, 0.7, 0.8, 0.9, 0.95]
GAMES = {
    "experts": (LyapunovHedge(c=1), PaperExperts(), "cheap_violation"),
    "adaptive experts": (
        LyapunovHedge(c=1),
        cj.adversaries.ReactiveExperts(3, segments=2),
        "cost_gains",
    ),
    "cover": (CoverHedge(points=30, c=1), PlantedSmooth(1), "margin"),
    "adaptive cover": (CoverHedge(points=30, c=1), CutOff(1), "depth"),
    "convex": (SmoothOGD(), PlantedSmooth(2), "cost_noise"),
    "adaptive convex": (SmoothOGD(), CutOff(2), "depth"),
}


@functools.cache
def by_simulate(name):
    """For each score and field, the gradients over (β, seed) by JAX and by differences."""
    policy, adversary, field = GAMES[name]

    def scores(beta, value, seed):
        players = (
            dataclasses.replace(policy, beta=beta),
            dataclasses.replace(adversary, **{field: value}),
        )
        out = cj.simulate(*players, HORIZON, jax.random.key(seed), kernel="xla")
        return {"ccv": out.ccv, "regret": out.regret}

    def on_grid(function):
        mapped = jax.jit(jax.vmap(jax.vmap(function, (None, None, 0)), (0, None, None)))
        return lambda betas, value: mapped(betas, value, np.arange(SEEDS))

    betas, value, step = np.array(BETAS), np.asarray(getattr(adversary, field)), 1e-6
    exact, values = on_grid(jax.jacrev(scores, (0, 1)))(betas, value), on_grid(scores)

    def difference(score, by_beta, by_value):
        up, down = (values(betas + s * by_beta, value + s * by_value) for s in (step, -step))
        return (up[score] - down[score]) / (2 * step)

    found = {}
    for score, (by_beta, by_value) in exact.items():
        units = np.eye(value.size).reshape(-1, *value.shape)
        differences = np.stack([difference(score, 0, unit) for unit in units], axis=-1)
        found[f"d_{score}_d_beta"] = by_beta, difference(score, 1, 0)
        found[f"d_{score}_d_{field}"] = by_value, differences.reshape(by_value.shape)
    return found


@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize("kernel", ["fused", "xla"])
@pytest.mark.parametrize("name", GAMES)
@pytest.mark.slow
@pytest.mark.sampled(
    "experts-fused-*",
    "experts-xla-reverse",
    "adaptive experts-fused-reverse",
    "convex-fused-reverse",
)
def test_they_are_those_of_simulate_and_of_finite_differences(name, kernel, mode, x64):
    policy, adversary, field = GAMES[name]
    gradients = {"ccv": ["beta", field], "regret": [field]}
    if mode == "reverse":  # More numbers than scores.
        gradients["ccv"].append("budget")
    elif np.ndim(getattr(adversary, field)):
        gradients = {"ccv": ["beta"], "regret": ["beta"]}
    ds = cj.sweep(policy, adversary, HORIZON, SEEDS, BETAS, gradients=gradients, kernel=kernel)
    assert not ds.status.any()
    compared = by_simulate(name).keys() & ds.keys()
    assert len(compared) >= 2
    for variable in compared:
        (exact, differences), ours = by_simulate(name)[variable], ds[variable][0, 0]
        scale = np.abs(exact).max()
        assert scale > 1e-3
        assert_allclose(ours, exact, rtol=1e-8, atol=1e-10 * scale, err_msg=variable)
        assert_allclose(ours, differences, rtol=1e-4, atol=1e-6 * scale, err_msg=variable)


@pytest.mark.slow
def test_the_scores_and_curves_are_as_without_them_and_a_missing_field_has_zero(x64):
    policies = {"a": LyapunovHedge(c=1), "b": AdaptiveHedge()}
    adversaries = {"x": PaperExperts(), "y": PaperExperts()}
    grid, record = (policies, adversaries, 20, 1, [0.6, 0.9]), cj.Record(rounds=[3, 20])
    ds = cj.sweep(*grid, record=record, gradients={"cost": ["a.c", "y.best_cost"]})
    plain = cj.sweep(*grid, record=record)
    xr.testing.assert_allclose(ds[list(plain)], plain, rtol=1e-12)
    assert_array_equal(ds.d_cost_d_a_c.all(["adversary", "beta", "seed"]), [True, False])
    assert not ds.d_cost_d_a_c.sel(policy="b").any()
    assert_array_equal(ds.d_cost_d_y_best_cost.any(["policy", "beta", "seed"]), [False, True])


@pytest.mark.slow
def test_a_table_adds_its_dimensions_and_a_shorter_one_is_padded(tmp_path, x64):
    tables = {"long": random_table(9, 3), "short": random_table(5, 3)}
    ds = cj.sweep(LyapunovHedge(c=1), tables, gradients={"regret": ["costs", "c"]})
    assert ds.d_regret_d_costs.dims[4:] == ("costs_axis0", "costs_axis1")
    for name, table in tables.items():
        expected = jax.grad(lambda t: cj.simulate(LyapunovHedge(c=1), t).regret)(table).costs
        ours = ds.d_regret_d_costs.sel(adversary=name).squeeze().dropna("costs_axis0")
        assert_allclose(ours, expected, rtol=1e-9, atol=1e-12)
    cj.save(ds, tmp_path / "runs.csv")
    assert_allclose(pd.read_csv(tmp_path / "runs.csv").d_regret_d_c, ds.d_regret_d_c.squeeze())
    with pytest.raises(cj.InputError, match=r"isel\(costs_axis0="):
        plots.scores(ds.isel(adversary=[0]), variables="d_regret_d_costs")


@pytest.mark.slow
def test_an_infeasible_run_has_no_slope_of_regret_but_keeps_that_of_its_ccv():
    costs, violations = random_tables(9, 3)
    with pytest.warns(cj.RunWarning, match="feasible"):
        ds = cj.sweep(
            LyapunovHedge(c=1),
            Table(costs, violations / 2 + 0.1),
            gradients={"regret": ["beta", "c", "budget"], "ccv": ["beta"]},
        )
    assert np.isnan(ds.d_regret_d_beta).all()
    assert (ds.d_ccv_d_beta < 0).all()


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def doubled_in_a_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + x), (0, 0 * x))[1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Doubling(PenalisedOGD):
    double: object = dataclasses.field(default=lambda x: 2 * x, metadata={"static": True})

    def update(self, state, f, g):
        return PenalisedOGD(self.double(self.rate), self.weight).update(state, f, g)


@pytest.mark.parametrize("fields", [["rate"], ["rate", "weight"]], ids=len)
@pytest.mark.slow
def test_a_users_code_that_has_only_one_mode_gets_that(fields, x64):
    policies = [Doubling(), Doubling(double=doubled), Doubling(double=doubled_in_a_loop)]
    ds = cj.sweep(policies, PlantedSmooth(), 9, comparator=False, gradients={"cost": fields})
    expected = jax.grad(lambda p: cj.simulate(p, PlantedSmooth(), 9, comparator=False).cost)
    assert_allclose(ds.d_cost_d_rate.squeeze(), float(expected(Doubling()).rate), rtol=1e-9)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Preparing(PenalisedOGD):
    scale: float = 1.0
    steps: int = 3

    def prepare(self, problem):
        return dataclasses.replace(self, rate=self.scale * self.weight / problem.cost_range[1])


@pytest.mark.parametrize(
    ("policy", "gradients", "message"),
    [
        (LyapunovHedge(), {"cvv": ["beta"]}, "no score 'cvv'.*ccv"),
        (LyapunovHedge(), {"ccv": ["cheap_violations"]}, "not a numeric field.*cheap_violation"),
        (AdaptiveHedge(), {"ccv": ["beta"]}, "not a numeric field"),
        (LyapunovHedge(), {"ccv": ["experts"]}, "whole numbers"),
        (CoverHedge(delta=0.5), {"ccv": ["delta"]}, "static"),
        (cj.policies.NeelyYu2017(), {"ccv": ["lipschitz"]}, "None"),
        (LyapunovHedge(), ["ccv"], "list fields for each score"),
        (LyapunovHedge(), {"ccv": [1]}, "list fields for each score"),
        (Preparing(), {"ccv": ["steps"]}, "whole numbers"),
        (Preparing(), {"ccv": ["scale"]}, "prepare computes with it"),
        (Preparing(), {"ccv": ["rate"]}, "prepare computes with it"),
        (Preparing(), {"ccv": ["other_cost"]}, "prepare computes with it"),
    ],
)
def test_what_has_no_gradient_is_refused_before_any_work(policy, gradients, message, tmp_path):
    adversary = PlantedSmooth(1) if isinstance(policy, CoverHedge) else PaperExperts()
    with pytest.raises(cj.InputError, match=message):
        cj.sweep(policy, adversary, 9, gradients=gradients, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_so_are_regret_without_a_comparator_and_a_result_that_is_too_large(monkeypatch):
    grid = LyapunovHedge(), random_table(1000, 5), None, 1000
    with pytest.raises(cj.InputError, match="needs the comparator"):
        cj.sweep(*grid, comparator=False, gradients={"regret": "beta"})
    monkeypatch.setattr(study, "host_memory", lambda: 10**7)
    with pytest.raises(cj.InputError, match=r"0\.040\d GB.*smaller fields"):
        cj.sweep(*grid, gradients={"ccv": "costs"})


@pytest.mark.slow
@pytest.mark.four_devices
def test_on_several_devices_and_horizons(x64):
    def tables(horizon):
        return Table(*(part[:horizon] for part in random_tables(7, 3)))

    grid, options = (LyapunovHedge(c=1), tables, [4, 7], 1, BETAS), {"gradients": {"ccv": "costs"}}
    ds = cj.sweep_horizons(*grid, devices=jax.devices()[:2], **options)
    expected = jax.grad(lambda t: cj.simulate(LyapunovHedge(0.9, c=1), t).ccv)(tables(4)).costs
    ours = ds.d_ccv_d_costs.sel(horizon=4, beta=0.9).squeeze()
    assert_allclose(ours.dropna("costs_axis0"), expected, atol=1e-12)


EXPERIMENT = """
horizon = 4000
seeds = 2048
beta = [0.6, 0.9]
gradients.ccv = ["beta", "adversary.cheap_violation"]
policies.hedge.type = "lyapunov-hedge"
adversaries.paper.type = "paper-experts"
"""


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_bits_and_is_drawn(saved, tmp_path, kept_pieces):
    file, out = saved(EXPERIMENT, "study.toml"), tmp_path / "out"
    with sweeping(file, "--out", out) as process:
        wait_until(lambda: len(pieces(out)) >= 2, process)
        process.send_signal(signal.SIGKILL)
        finished(process)
    kept = pieces(out)
    resumed = cj.Experiment(file).run(out)
    assert kept.items() < pieces(out).items()
    xr.testing.assert_equal(resumed, cj.Experiment(file).run())
    assert json.loads(resumed.attrs["kernels"]) == {"hedge": "fused"}

    other = saved(EXPERIMENT.replace('"beta", ', ""), "other.toml")
    with pytest.raises(cj.InputError, match="gradients"):
        cj.Experiment(other).run(out)
    assert main(["plot", str(out)]) == 0
    assert (out / "gradients.png").exists()
    (axes,) = plots.scores(resumed, variables="d_ccv_d_beta").axes
    assert axes.get_ylabel() == "∂ CCV / ∂ β"
    assert_allclose(axes.lines[0].get_ydata(), resumed.d_ccv_d_beta.mean("seed").squeeze(), 1e-5)
