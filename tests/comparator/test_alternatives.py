"""Each benchmark for regret against cvxpy, and where it is named, recorded and certified."""

import json

import cvxpy as cp
import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax.adversaries import CutOff, PaperExperts, Replay, Table
from cocojax.cli.main import main
from cocojax.functions import Affine, SquaredDistance, SquaredHinge
from cocojax.policies import AdaptiveHedge, LyapunovHedge, NeelyYu2017, Recoo, SmoothOGD
from tests.convex import half_spaces, make_domain, make_family
from tests.instances import PenalisedOGD, as_custom, random_table, random_tables

T = 24


def least(cost, constraints):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    return problem.solve(cp.CLARABEL)


def tables(count, experts=5):
    """The first expert is dear and always has slack."""
    rng = np.random.default_rng(count)
    costs, limits = rng.random((T, experts)), rng.uniform(-0.4, 0.8, (T, count, experts))
    costs[:, 0], limits[..., 0] = 1, -0.3
    return costs, limits


def on_simplex(size):
    p = cp.Variable(size)
    return p, [p >= 0, cp.sum(p) == 1]


@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize(("count", "experts"), [(1, 5), (3, 5), (2, 40)])
@pytest.mark.slow
@pytest.mark.sampled("1-5-False", "3-5-True")
def test_on_experts_each_agrees_with_cvxpy(count, experts, signed, x64):
    costs, limits = tables(count, experts)
    limits = limits if signed else np.maximum(limits, 0)
    table, (p, simplex) = Table(costs, limits, signed=signed), on_simplex(experts)

    def found(comparator, budget=None):
        return cj.simulate(LyapunovHedge(), table, comparator=comparator, budget=budget)

    worst = cp.max(cp.vstack([limits[:, i] @ p for i in range(count)]), axis=0)
    for budget in (0.0, 1.5):
        fixed = least(costs.sum(0) @ p, [*simplex, cp.sum(cp.pos(worst)) <= budget])
        average = least(costs.sum(0) @ p, [*simplex, limits.sum(0) @ p <= budget])
        assert_allclose(found(True, budget).best_cost, fixed, atol=1e-5)
        assert_allclose(found("average", budget).best_cost, average, atol=1e-5)
    each = [(least(costs[t] @ p, [*simplex, limits[t] @ p <= 0]), p.value) for t in range(T)]
    out, path = found("dynamic"), np.array([point for _, point in each])
    assert_allclose(out.best_cost, sum(value for value, _ in each), atol=1e-5)
    assert_allclose(out.path_length, np.linalg.norm(np.diff(path, axis=0), axis=1).sum(), rtol=1e-3)
    assert_allclose(out.regret, out.cost - out.best_cost, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "family", "d"),
    [
        ("ball", "distance", 3),
        ("box", "l1", 3),
        ("polytope", "logistic", 3),
        ("box", "squares", 40),
        ("simplex", "affine", 3),
        ("own", "custom", 3),
    ],
)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.slow
@pytest.mark.sampled("box-l1-3")
def test_on_a_convex_problem_each_agrees_with_cvxpy(kind, family, d, x64):
    rng, x = np.random.default_rng(0), cp.Variable(d)
    (domain, inside), (costs, values) = make_domain(kind, d), make_family(family, T, d, rng)
    planted = np.asarray(domain.project(np.full(d, -0.2)))
    a = rng.normal(size=(T, 2, d)) / d**0.5 + 0.5 * np.array([[1.0], [-0.3]])
    b = -a @ planted - 0.05 * rng.random((T, 2))
    ball = SquaredDistance(planted + 0.1 * rng.normal(size=(T, d)) / d**0.5, offset=-0.3)
    distances = cp.sum_squares(x) - 2 * ball.center @ x + (ball.center**2).sum(1) - 0.3
    adversary = Replay(domain, costs, [Affine(a, b), ball])

    for budget in (0.0, 0.5):
        out = cj.simulate(PenalisedOGD(), adversary, comparator="average", budget=budget)
        sums = [a.sum(0) @ x + b.sum(0) <= budget, cp.sum(distances) <= budget]
        assert_allclose(out.best_cost, least(cp.sum(values(x)), inside(x) + sums), atol=1e-5)
    each = [
        least(values(x)[t], [*inside(x), a[t] @ x + b[t] <= 0, distances[t] <= 0]) for t in range(T)
    ]
    out = cj.simulate(PenalisedOGD(), adversary, comparator="dynamic")
    assert_allclose(out.best_cost, sum(each), atol=1e-5)


@pytest.mark.parametrize("d", [3, 40])
@pytest.mark.slow
@pytest.mark.sampled("3")
def test_constraints_that_are_never_slack_hold_on_average_only_if_always(d, x64):
    rng = np.random.default_rng(0)
    hinges = SquaredHinge(*half_spaces(np.zeros(d), T, 2, rng, margin=0.1))
    adversary = Replay(make_domain("box", d)[0], make_family("distance", T, d, rng)[0], hinges)
    fixed, average = (
        cj.simulate(PenalisedOGD(), adversary, comparator=c).best_cost for c in (True, "average")
    )
    assert_allclose(average, fixed, atol=1e-5)


@pytest.mark.slow
def test_a_given_action_is_scored_though_it_violates(x64):
    costs, violations = random_tables(T, 3)
    table, record = Table(costs, violations), cj.Record(rounds=[5, T])
    path = np.random.default_rng(0).dirichlet(np.ones(3), T)
    for given in (path[0], path):
        out = cj.simulate(LyapunovHedge(), table, comparator=given, record=record)
        rows = np.broadcast_to(given, (T, 3))
        expected = out.curves.cost - np.cumsum((costs * rows).sum(1))[[4, -1]]
        assert_allclose(out.curves.regret, expected, atol=1e-12)
        assert_allclose(out.comparator_violation, (np.maximum(violations, 0) * rows).sum())
        assert_allclose(out.path_length, np.linalg.norm(np.diff(rows, axis=0), axis=1).sum())
        assert (out.comparator, out.status, out.feasible) == ("given", cj.Status.OK, False)
        assert out.withheld == cj.Withheld.OTHER_COMPARATOR
        assert np.isnan([out.regret_bound, out.ccv_bound]).all()


@pytest.mark.slow
def test_a_bound_stands_just_where_its_theorem_covers_the_comparator():
    table, centre = random_table(T, 3), np.full(3, 1 / 3)
    usual = cj.simulate(LyapunovHedge(), table)
    feasible = cj.simulate(LyapunovHedge(), table, comparator=usual.best_action)
    assert_allclose([feasible.regret, feasible.ccv_bound], [usual.regret, usual.ccv_bound], 1e-5)
    assert cj.simulate(LyapunovHedge(budget=T), table, comparator=centre).ccv_bound > 0
    assert cj.simulate(AdaptiveHedge(), table, comparator=centre).regret_bound > 0
    moving = cj.simulate(AdaptiveHedge(), table, comparator="dynamic")
    assert moving.withheld == cj.Withheld.OTHER_COMPARATOR

    ads = cj.adversaries.AdPlacement()
    usual = cj.simulate(Recoo(), ads, T)
    assert cj.simulate(Recoo(), ads, T, comparator=usual.best_action).regret_bound > 0
    average = cj.simulate(Recoo(), ads, T, comparator="average")
    assert average.comparator_violation > 0
    assert average.withheld == cj.Withheld.OTHER_COMPARATOR


@pytest.mark.parametrize(
    ("comparator", "message"),
    [
        ("averge", "no comparator 'averge'.*average"),
        (2, r"numpy.eye\(N\)\[2\]"),
        ([0.5, 0.5], r"shape \(2,\).*of shape \(3,\)"),
        (np.full((T - 1, 3), 1 / 3), f"each of the {T} rounds"),
        ([1.0, 1.0, 0.0], "outside the domain. Pass it through domain.project"),
        (
            np.eye(3)[[0] * T] * np.r_[1, 2, np.ones(T - 2)][:, None],
            "outside the domain in round 2",
        ),
        ([np.nan, 1, 0], "comparator holds nan"),
    ],
)
def test_a_bad_comparator_is_refused(comparator, message):
    for play in (cj.simulate, cj.sweep):
        with pytest.raises(cj.InputError, match=message):
            play(LyapunovHedge(), random_table(T, 3), comparator=comparator)


@pytest.mark.slow
def test_what_a_comparator_cannot_mean_is_said():
    table = Table([[0.0, 1.0]] * 2, [[1.0, -0.5], [1.0, 0.25]], signed=True)
    with pytest.raises(cj.InputError, match="takes no budget"):
        cj.simulate(LyapunovHedge(), table, comparator="dynamic", budget=1)
    with pytest.warns(cj.RunWarning, match="Some round has no feasible action"):
        assert np.isnan(cj.simulate(LyapunovHedge(), table, comparator="dynamic").regret)
    with pytest.warns(cj.RunWarning) as caught:
        cj.simulate(LyapunovHedge(), Table(table.costs, table.constraints), comparator="average")
    assert "signed=True" in str(caught[0].message)
    assert "on average" in str(caught[1].message)
    assert "feasible budget is 0.25" in str(caught[1].message)
    traced = jax.jit(lambda u: cj.simulate(LyapunovHedge(), table, comparator=u))(np.ones(2))
    assert "comparator is outside the domain" in traced.message
    with pytest.raises(cj.InputError, match="True or False"):
        cj.attack(LyapunovHedge(), table, comparator="average")


@pytest.mark.parametrize(
    ("policy", "adversary", "comparator"),
    [
        (LyapunovHedge(), PaperExperts(), "dynamic"),
        (NeelyYu2017(), cj.adversaries.FairClassification(), "average"),
        (SmoothOGD(), CutOff(), "dynamic"),
        (LyapunovHedge(), PaperExperts(), np.eye(20)[np.arange(T) % 20]),
    ],
)
@pytest.mark.slow
@pytest.mark.sampled("*-average", "*-comparator3")
def test_a_sweep_gives_what_simulate_does_and_says_which(
    policy, adversary, comparator, tmp_path, x64
):
    options = {"comparator": comparator, "record": cj.Record(rounds=[3, T], actions=True)}
    cj.sweep(policy, adversary, T, 3, [0.75, 1], out=tmp_path, **options)
    cell = cj.load(tmp_path).isel(policy=0, adversary=0, beta=0, seed=2)
    out = cj.simulate(policy, adversary, T, jax.random.key(2), **options)
    assert cell.comparator == cell.attrs["comparator"] == out.comparator
    for name in ("regret", "path_length", "comparator_violation", "signed_violations", "withheld"):
        assert_allclose(cell[name], getattr(out, name), rtol=1e-6, atol=1e-6)
    assert_allclose(cell.regret_curve, out.curves.regret, rtol=1e-6, atol=1e-6)
    best = out.best_action if out.best_action.ndim == 1 else out.best_action[out.rounds - 1]
    assert_allclose(cell.best_action, best, atol=1e-6)
    with pytest.raises(cj.InputError, match="comparator"):
        cj.sweep(policy, adversary, T, 3, [0.75, 1], out=tmp_path, record=options["record"])


@pytest.mark.parametrize("comparator", ["average", "dynamic"])
@pytest.mark.slow
@pytest.mark.sampled("dynamic")
def test_the_best_cost_has_its_gradient(comparator, x64):
    rng = np.random.default_rng(0)
    targets, (a, b) = rng.normal(0.5, 0.2, (6, 2)), rng.uniform(0.5, 1, (2, 6, 2))

    def best_cost(limit):
        functions = SquaredDistance(targets), as_custom(Affine(a, -limit * b[:, 0]))
        adversary = Replay(cj.domains.Box([-1, -1], 1), *functions)
        return cj.simulate(PenalisedOGD(), adversary, comparator=comparator).best_cost

    difference = (best_cost(0.201) - best_cost(0.199)) / 0.002
    assert difference < -0.1
    assert_allclose(jax.grad(best_cost)(0.2), difference, rtol=1e-4)


@pytest.mark.slow
def test_a_summary_never_puts_two_comparators_in_one_column():
    table = random_table(T, 3)
    fixed, dynamic = (cj.sweep(LyapunovHedge(), table, comparator=c) for c in (True, "dynamic"))
    assert (fixed.comparator, list(cj.summary(dynamic).cells.comparator)) == ("fixed", ["dynamic"])
    cells = cj.summary([fixed, dynamic]).cells
    filled = cells[["regret at budget 0", "regret against dynamic"]] != ""
    assert_array_equal(filled, np.eye(2))


@pytest.mark.slow
def test_files_and_flags_choose_it(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    costs, limits = tables(2)
    limits[:, 1] = limits[0, 1]
    files = {"c": costs, "g": limits[:, 0], "h": limits[:1, 1], "u": np.eye(5)[:1]}
    for name, values in files.items():
        np.savetxt(f"{name}.csv", values, delimiter=",")
    table = Table(costs, limits, signed=True)
    command = ["run", "--costs", "c.csv", "--constraints", "g.csv", "h.csv", "--signed"]
    for typed, comparator, line in [
        ("average", "average", '"average"'),
        ("u.csv", np.eye(5)[0], '{ file = "u.csv" }'),
    ]:
        expected = cj.sweep(NeelyYu2017(), table, comparator=comparator, budget=0.5)
        flags = ["--policy", "neely-yu-2017", "--comparator", typed, "--budget", "0.5"]
        main([*command, *flags, "--json"])
        (run,) = json.loads(capsys.readouterr().out)
        assert_allclose(run["regret"], expected.regret.item(), rtol=1e-5)
        assert_allclose(run["signed_violations"], expected.signed_violations.values.flat, 1e-5)
        main([*command, *flags])
        assert "the signed sums are" in capsys.readouterr().out
        (tmp_path / "s.toml").write_text(
            f'comparator = {line}\nbudget = 0.5\npolicies.NeelyYu2017.type = "neely-yu-2017"\n'
            '[adversaries.Table]\ntype = "table"\ncosts = "c.csv"\nsigned = true\n'
            'constraints = ["g.csv", "h.csv"]'
        )
        xr.testing.assert_allclose(cj.Experiment("s.toml").run(), expected)
    main(["sweep", "s.toml", "--out", "out", "--comparator", "none"])
    assert cj.load("out").comparator == "none"
