"""`attack`, `tune` and the parametric adversaries."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib.image import imread
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import PiecewiseConvex, PiecewiseExperts, ReactiveExperts, Table
from cocojax.cli.main import main
from cocojax.policies import LyapunovHedge, SinhaVaze2024, SmoothOGD
from tests import reference
from tests.convex import make_domain
from tests.instances import PenalisedOGD, random_table


def wild(adversary, count=50):
    """Copies whose parameters are random, at scales from tiny to huge."""
    rng = np.random.default_rng(0)
    scales = np.geomspace(1e-3, 1e4, count)
    return jax.tree.map(
        lambda x: (rng.normal(size=(*x.shape, count)) * scales).T.reshape(count, *x.shape),
        adversary,
    )


def test_segments_are_constant_but_for_the_round_that_two_share(x64):
    # Lengths of 1 + 6·(1/4, 3/4) rounds, to within the floor on a weight.
    angles = np.arcsin([-0.5, 0.5])
    ends = np.array([[-np.pi / 2] * 2, [np.pi / 2] * 2])
    adversary = PiecewiseExperts(2, ends, -ends, segments=2, length_angles=angles)
    timetable = adversary.draw_once(None, 8)
    f, g = jax.vmap(lambda index: adversary.draw(None, index, timetable))(jnp.arange(8))
    assert_allclose(f.a[:, 0], [0, 0, 0.5, 1, 1, 1, 1, 1], atol=2e-3)
    assert_allclose(g.a, np.c_[np.zeros(8), 1 - f.a[:, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("policy", "adversary"),
    [
        (LyapunovHedge(), ReactiveExperts(3, segments=4)),
        (LyapunovHedge(), PiecewiseExperts(3, segments=40)),
        (SmoothOGD(), PiecewiseConvex(make_domain("box")[0], segments=4)),
        (SinhaVaze2024(), PiecewiseConvex(make_domain("simplex")[0], smooth=False, segments=4)),
    ],
    ids=lambda player: type(player).__name__,
)
@pytest.mark.slow
@pytest.mark.sampled("*-ReactiveExperts", "SmoothOGD-*")
def test_any_parameters_give_a_valid_instance(policy, adversary, x64):
    problem = adversary.problem(30)
    points = problem.domain.sample(jax.random.key(0), 200)

    def play(adversary):
        out = cj.simulate(policy, adversary, 30, record=cj.Record(functions=True))
        measure = jax.vmap(lambda h: jax.vmap(jax.value_and_grad(h))(points))
        return out, measure(out.costs), measure(out.constraints)

    out, (costs, cost_slopes), (signed, slopes) = jax.jit(jax.vmap(play))(wild(adversary))
    assert (out.status == cj.Status.OK).all()
    assert (out.ccv <= out.ccv_bound).all()
    assert 0 <= costs.min() <= max(costs.max(), signed.max()) <= 1 + 1e-12
    assert np.linalg.norm([cost_slopes, slopes], axis=-1).max() <= problem.lipschitz


@pytest.mark.slow
def test_the_attack_on_algorithm_1_and_its_replay(tmp_path, capsys):
    assert main(["attack", "--beta", "0.9", "--out", str(tmp_path), "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)
    assert found["feasible"]
    assert 680 <= found["ccv"] <= found["bound"]
    assert_allclose([found["bound"], found["ratio"]], [849.47, found["ccv"] / 849.47], rtol=1e-5)
    assert imread(tmp_path / "attack.png").std() > 0

    paths = [tmp_path / f"attack_{name}.csv" for name in ("costs", "constraints")]
    costs, violations = (np.loadtxt(path, delimiter=",", skiprows=1) for path in paths)
    assert costs.shape == (2000, 8)
    ccv = (reference.algorithm_1(costs, violations, 0.9) * violations).sum()
    assert_allclose(ccv, found["ccv"], rtol=1e-4)
    main(["run", f"--costs={paths[0]}", f"--constraints={paths[1]}", "--beta", "0.9", "--json"])
    assert_allclose(json.loads(capsys.readouterr().out)[0]["ccv"], ccv, rtol=1e-4)


@pytest.mark.slow
def test_a_convex_attack_from_the_command_line(tmp_path, capsys):
    flags = ["--policy", "smooth-ogd", "--objective", "regret", "--horizon", "50", "--steps", "20"]
    assert main(["attack", *flags, "--out", str(tmp_path)]) == 0
    assert "certified bound" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["attack.png"]


@pytest.mark.slow
def test_the_adversary_found_plays_the_same_in_a_sweep(compilations):
    options = {"move": ["cheap_cost", "cost_noise"], "seeds": 3, "steps": 30, "objective": "regret"}
    start = cj.adversaries.PaperExperts()
    found = cj.attack(LyapunovHedge(), start, 100, **options)
    swept = cj.sweep(LyapunovHedge(), [found.adversary, start], 100, seeds=3)
    after, before = swept.regret.mean("seed").values.ravel()
    assert_allclose([found.value, found.history.max()], after, rtol=1e-4)
    assert_allclose(found.history[0, 0], before, rtol=1e-4)
    assert after > before
    assert (swept.status == 0).all()  # More noise would have left [0, 1].
    assert found.adversary.best_cost == start.best_cost

    compilations.clear()
    cj.attack(LyapunovHedge(0.5), start, 100, key=jax.random.key(1), **options)
    assert not compilations


@pytest.mark.parametrize("optimizer", [optax.sgd(1.0), optax.lbfgs()], ids=["sgd", "lbfgs"])
@pytest.mark.slow
@pytest.mark.sampled("lbfgs")
def test_a_known_maximum_of_ones_own_objective(optimizer):
    # The one round is played with equal weights, and one of its experts must stay feasible.
    found = cj.attack(
        LyapunovHedge(),
        Table([[0.5, 0.5]], [[0.0, 0.1]]),
        objective=lambda out: -((out.cost - 0.2) ** 2) - (out.ccv - 0.02) ** 2,
        move={"costs": (0, 1), "constraints": (0, 1)},
        optimizer=optimizer,
        restarts=1,
    )
    assert_allclose(found.adversary.costs.mean(), 0.2, atol=1e-3)
    assert_allclose(found.adversary.constraints, [[0, 0.04]], atol=1e-3)
    assert_allclose([found.history[0, 0], found.value], [-(0.3**2 + 0.03**2), 0], atol=1e-6)
    assert np.isnan(found.bound)


@pytest.mark.slow
def test_an_attack_gains_nothing_from_an_infeasible_instance():
    start = Table([[0.5, 0.5]], [[0.0, 0.1]])
    found = cj.attack(LyapunovHedge(), start, move={"constraints": (0, 1)}, steps=60, restarts=3)
    assert found.history[1:].isnull().all()  # There both experts violate, for a CCV of up to 1.
    assert_allclose(found.adversary.constraints, [[0, 1]], atol=1e-6)
    assert_allclose(found.value, 0.5, atol=1e-6)
    with pytest.raises(cj.InputError, match="status is INFEASIBLE"):
        cj.attack(LyapunovHedge(), Table([[0.5, 0.5]], [[0.5, 0.5]]), move="costs", steps=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"move": "cost_angle"}, "Did you mean 'cost_angles'"),
        ({"move": {"cost_angles": (2, 3)}}, "starts outside"),
        ({"move": {"cost_angles": 2}}, r"\(low, high\)"),
        ({"move": []}, "no parameter to move"),
        ({"objective": "cvv"}, "Did you mean 'ccv'"),
        ({"objective": "regret", "comparator": False}, "needs the comparator"),
        ({"optimizer": 0.1}, "from optax"),
        ({"steps": 0}, "steps must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(cj.InputError, match=message):
        cj.attack(LyapunovHedge(), PiecewiseExperts(), **options)


def test_angles_of_the_wrong_shape():
    with pytest.raises(cj.InputError, match=r"need \(20, 8\)"):
        PiecewiseExperts(cost_angles=np.zeros((5, 8)))


@pytest.mark.slow
def test_tuning_finds_the_best_beta_of_a_fine_grid():
    policy, tables = LyapunovHedge(0.3, c=1.0), [random_table(seed=seed) for seed in range(2)]
    adversaries = [*tables, random_table(200, 4)]
    grid = cj.sweep(policy, adversaries, beta=np.linspace(0, 1, 2001)).max(["adversary", "seed"])
    limit = float(grid.ccv.sel(beta=0.8, method="nearest").item())
    best = grid.regret.where(grid.ccv <= limit).min().item()

    tuned = cj.tune(policy, adversaries, limit, move="beta")
    assert tuned.ccv <= limit
    assert_allclose(tuned.value, best, rtol=5e-3)
    again = cj.sweep(tuned.policy, adversaries)
    assert_allclose([again.regret.max(), again.ccv.max()], [tuned.value, tuned.ccv], rtol=1e-4)
    with pytest.raises(cj.InputError, match="The least was"):
        cj.tune(policy, adversaries, 1.0, move="beta")


@pytest.mark.slow
def test_tuning_reaches_a_limit_from_where_the_ccv_is_nearly_flat():
    lure = Table(np.tile([1.0, 0.0], (200, 1)), np.tile([0.0, 1.0], (200, 1)))
    policy = LyapunovHedge(0.6)
    assert cj.simulate(policy, lure).ccv > 190
    tuned = cj.tune(policy, lure, 100.0, steps=30, restarts=1)
    assert cj.simulate(tuned.policy, lure).ccv <= 100.001


@pytest.mark.slow
def test_tuning_a_users_policy_and_never_the_budget():
    table = random_table(100)
    tuned = cj.tune(PenalisedOGD(), table, 10.0, move={"rate": (0.001, 1), "weight": (0, 9)})
    assert cj.simulate(tuned.policy, table).ccv <= 10.001
    tuned = cj.tune(LyapunovHedge(budget=1.0), table, 50.0, steps=5)
    assert dataclasses.asdict(tuned.policy)["budget"] == 1.0
