"""The policies on experts, round by round, against the reference loops."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import PaperExperts, Table
from cocojax.policies import AdaptiveHedge, LyapunovHedge, SinhaVaze2024
from tests import reference
from tests.instances import drawn_tables, random_tables

pytestmark = pytest.mark.usefixtures("x64")

EXACT = {"rtol": 0, "atol": 1e-9}
POLICIES = [LyapunovHedge(), AdaptiveHedge(), SinhaVaze2024()]


@pytest.fixture(params=["random", "paper"])
def tables(request, x64):
    # 1009 is prime, so that some rounds follow the last full chunk.
    return random_tables(1009) if request.param == "random" else drawn_tables(PaperExperts(), 5000)


def assert_plays(policy, costs, violations, expected, **options):
    out = cj.simulate(policy, Table(costs, violations), record=cj.Record(actions=True), **options)
    violated = (np.maximum(violations, 0) * expected).sum(1)
    assert_allclose(out.actions, expected, **EXACT)
    assert_allclose(out.curves.cost, np.cumsum((costs * expected).sum(1)), rtol=1e-12, atol=1e-9)
    assert_allclose(out.curves.ccv, np.cumsum(violated), **EXACT)
    assert_allclose(out.signed_violation, violated.sum(), **EXACT)
    assert_allclose(out.squared_violation, (violated**2).sum(), **EXACT)
    return out


@pytest.mark.parametrize("budget", [0.0, 3.0, 400.0])
@pytest.mark.parametrize(("beta", "c"), [(0.0, 10), (0.75, 10), (1.0, 10), (0.75, 1), (1.0, 0.2)])
@pytest.mark.slow
def test_algorithm_1(tables, beta, c, budget):
    expected = reference.algorithm_1(*tables, beta, budget, c)
    assert_plays(LyapunovHedge(beta=beta, budget=budget, c=c), *tables, expected)


@pytest.mark.filterwarnings("ignore:No fixed action is feasible")
def test_algorithm_1_while_its_multiplier_grows_by_hundreds_of_powers_of_two():
    costs, violations = np.random.default_rng(0).random((2, 1009, 6))
    expected = reference.algorithm_1(costs, violations, beta=1, c=0.5)
    out = assert_plays(LyapunovHedge(beta=1, c=0.5), costs, violations, expected)
    assert out.ccv / np.log(6) > 200  # This is λQ.


@pytest.mark.slow
def test_algorithm_4(tables):
    assert_plays(AdaptiveHedge(), *tables, reference.algorithm_4(tables[0]))


def test_algorithm_4_on_losses_that_grow_without_bound():
    costs, violations = random_tables(1009)
    bounds = 1.05 ** np.arange(1, 1010)
    costs = costs * bounds[:, None]
    expected = reference.algorithm_4(costs, bounds, gamma=1.05)
    out = assert_plays(AdaptiveHedge(gamma=1.05, loss_bounds=bounds), costs, violations, expected)
    assert out.status == cj.Status.OK


@pytest.mark.parametrize("lipschitz", [None, 0.1])
@pytest.mark.slow
def test_sinha_vaze_2024(tables, lipschitz):
    expected = reference.sinha_vaze_2024(*tables, lipschitz)
    assert_plays(SinhaVaze2024(lipschitz=lipschitz), *tables, expected)


def test_sinha_vaze_2024_stays_put_until_a_gradient_arrives():
    costs, violations = random_tables(1009)
    costs[:10] = violations[:10] = 0
    assert_plays(SinhaVaze2024(), costs, violations, reference.sinha_vaze_2024(costs, violations))


def test_sinha_vaze_2024_takes_any_values():
    costs, violations = random_tables(1009)
    costs, violations = 8 * costs - 5, 3 * violations
    expected = reference.sinha_vaze_2024(costs, violations, np.sqrt(6) * np.abs(costs).max())
    assert_plays(SinhaVaze2024(), costs, violations, expected)


def test_negative_entries_are_no_violation_and_offset_none():
    costs, violations = random_tables(1009)
    signed = np.where(violations > 0, violations, -3.0)
    assert_plays(LyapunovHedge(), costs, signed, reference.algorithm_1(costs, violations))


@pytest.mark.slow
def test_rescaling_plays_the_mapped_problem_and_reports_in_the_users_units():
    costs, violations = random_tables(1009)
    costs, violations = 50 * costs - 30, 7 * violations
    cost_unit, violation_unit = 2 * np.abs(costs).max(), violations.max()
    mapped = costs / cost_unit + 0.5, violations / violation_unit
    expected = reference.algorithm_1(*mapped, beta=0.95, budget=70 / violation_unit)
    policy = LyapunovHedge(beta=0.95, budget=70)
    out = assert_plays(policy, costs, violations, expected, rescale=True)
    unit = cj.simulate(LyapunovHedge(beta=0.95, budget=70 / violation_unit), Table(*mapped))
    assert_allclose(
        [out.regret, out.regret_bound, out.ccv_bound],
        [cost_unit * unit.regret, cost_unit * unit.regret_bound, violation_unit * unit.ccv_bound],
    )
    hedge = assert_plays(
        AdaptiveHedge(), costs, violations, reference.algorithm_4(mapped[0]), rescale=True
    )
    assert_allclose(
        hedge.regret_bound, cost_unit * cj.simulate(AdaptiveHedge(), Table(*mapped)).regret_bound
    )


def test_rescaling_leaves_values_that_are_in_range_alone():
    tables = random_tables(1009)
    assert_plays(LyapunovHedge(), *tables, reference.algorithm_1(*tables), rescale=True)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.slow
def test_one_expert_and_one_round(policy):
    lone = cj.simulate(policy, Table([[0.25], [0.5]], [[0.0], [0.0]]))
    assert_allclose([lone.cost, lone.regret, lone.ccv, lone.status], [0.75, 0, 0, 0], atol=1e-15)
    brief = cj.simulate(policy, Table([[0.2, 0.6]], [[1.0, 0.0]]))
    assert_allclose([brief.cost, brief.regret, brief.ccv], [0.4, -0.2, 0.5])
    assert np.isfinite([lone.regret_bound, brief.regret_bound]).all()


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.slow
def test_a_policy_can_be_driven_by_hand_with_plain_affine_functions(policy):
    costs, violations = random_tables(20)
    table = Table(costs, violations)
    state, update = policy.init(table.problem(20)), jax.jit(policy.update)
    actions = []
    for f, g in zip(costs, violations, strict=True):
        actions.append(policy.act(state))
        state = update(state, cj.functions.Affine(f, 0.0), cj.functions.Affine(g, 0.0))
    assert_allclose(
        actions, cj.simulate(policy, table, record=cj.Record(actions=True)).actions, **EXACT
    )
