"""Runs that could look right and be wrong."""

import dataclasses
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose, assert_array_equal

import cocojax as cj
from cocojax import Status
from cocojax.adversaries import PaperExperts, PlantedSmooth, Replay, Table
from cocojax.core.pytree import pytree_dataclass
from cocojax.domains import Ball, Box
from cocojax.engine.players import ResolvedAdversary
from cocojax.functions import Affine, Logistic, SquaredDistance, SquaredHinge
from cocojax.policies import CoverHedge, LyapunovHedge, Recoo, SinhaVaze2024, VazeSinha2025, Yi2023
from tests.convex import DOMAINS, make_domain
from tests.instances import PenalisedOGD, State, Stating, random_table

T = 20
LINE, ONES = Box(0, 1), np.ones((T, 1))


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cj.RunWarning)
        return function(*arguments, **options)


@pytree_dataclass
class Overshoots:
    """In round 7 alone, it plays beyond the boundary by that share of the way from the centre."""

    share: float

    def init(self, problem):
        return State(jnp.zeros(()), problem.domain)

    def act(self, state):
        center = state.domain.center
        edge = state.domain.project(center + 9 * jnp.linspace(1, -1, center.size))
        return edge + (state.x == 7) * self.share * (edge - center)

    def update(self, state, f, g):
        return state._replace(x=state.x + 1)


@pytest.mark.parametrize("kind", DOMAINS)
@pytest.mark.slow
def test_an_action_outside_the_domain_has_a_status(kind):
    adversary = PlantedSmooth(make_domain(kind)[0])
    with pytest.warns(cj.RunWarning, match="outside the domain in 1 of 2 runs"):
        ds = cj.sweep(Overshoots(0.0), adversary, T, axes={"share": [0, 1e-3]}, comparator=False)
    assert ds.status.values.ravel().tolist() == [Status.OK, Status.OUTSIDE_DOMAIN]


@pytest.mark.slow
def test_a_subclass_and_a_users_cover_are_watched_too():
    @pytree_dataclass
    class Unnormalised(LyapunovHedge):
        def act(self, state):
            return 0.99 * super().act(state)

    out = quietly(cj.simulate, Unnormalised(), random_table(T))
    assert (out.status, out.withheld) == (Status.OUTSIDE_DOMAIN, cj.Withheld.FAILED_RUN)
    elsewhere = CoverHedge(cover=cj.covers.lattice(Box(2, 3), 0.1))
    out = quietly(cj.simulate, elsewhere, PlantedSmooth(LINE), T, comparator=False)
    assert out.status == Status.OUTSIDE_DOMAIN


@pytree_dataclass
class Answers:
    """The cost is x₀ + x₁ on the unit square, and it asks for x₀ ≥ ½."""

    action: np.ndarray
    min_budget: float = 0.0

    def problem(self, horizon):
        return cj.Problem(Box([0, 0], 1), horizon, lipschitz=2.0)

    def draw(self, key, index):
        return Affine(jnp.ones(2)), SquaredHinge(jnp.array([-1.0, 0.0]), 0.5)

    def best_action(self, costs, constraints, budget):
        return self.action, self.min_budget


@pytest.mark.parametrize(
    ("action", "min_budget", "budget"),
    [
        ([0.5, -0.01], 0, 0),
        ([0.49, 0], 0, 0),
        ([0.51, 0], 0, 0),
        ([0.5, 0.01], 0, 0),
        ([np.nan, 0], 0, 0),
        ([0.5, 0], 1, 0),
        ([0.5, 0], 0, 0.2),
        ([0.39, 0], 0, 0.2),
    ],
    ids=["outside", "infeasible", "timid", "dear", "nan", "denies", "unspent", "overspent"],
)
def test_an_adversarys_best_action_is_checked(action, min_budget, budget):
    right = 0.5 - (budget / T) ** 0.5
    out = cj.simulate(SinhaVaze2024(), Answers(np.array([right, 0])), T, budget=budget)
    assert_allclose(out.best_cost, T * right, rtol=1e-6)
    wrong = Answers(np.array(action, float), float(min_budget))
    with pytest.warns(cj.RunWarning, match="best_action is outside"):
        out = cj.simulate(SinhaVaze2024(), wrong, T, budget=budget)
    assert out.status == Status.WRONG_BEST_ACTION
    assert np.isnan([out.regret, out.best_cost, out.regret_bound, out.ccv_bound]).all()


def test_a_sweep_checks_it_too():
    answers = [Answers(np.array([0.5, 0])), Answers(np.array([0.7, 0]))]
    ds = quietly(cj.sweep, SinhaVaze2024(), answers, T)
    assert ds.status.values.ravel().tolist() == [Status.OK, Status.WRONG_BEST_ACTION]
    with pytest.raises(cj.InputError, match="a point of shape"):
        cj.simulate(SinhaVaze2024(), Answers(np.zeros(3)), T)


@pytree_dataclass
class Shaped:
    """A user's adversary, which does not say that its numbers have limits."""

    bend: float = 0.1
    region: Ball = dataclasses.field(default_factory=lambda: Ball([0], 0.5))

    def problem(self, horizon):
        return cj.Problem(self.region, horizon, lipschitz=9.0)

    def draw(self, key, index):
        return SquaredDistance(jnp.full(1, 2.0), self.bend), Affine(jnp.zeros(1))


def cheapest(adversary, move):
    options = {"steps": 8, "restarts": 2, "comparator": False, "move": move}
    return cj.attack(Yi2023(), adversary, T, objective=lambda out: -out.cost, **options).adversary


@pytest.mark.slow
def test_an_attack_keeps_a_weight_from_falling_below_zero():
    costs = SquaredDistance(0.2 * ONES, np.full(T, 0.1))
    found = cheapest(Replay(LINE, costs, Affine(0 * ONES)), "weight")
    assert found.costs.weight.min() == 0
    assert 0 <= cheapest(Shaped(), "bend").bend < 0.1
    assert quietly(cj.simulate, Yi2023(), Shaped(-0.1), T).status == Status.INVALID_PARAMETER


@pytest.mark.slow
def test_an_attack_keeps_radii_labels_and_points_valid():
    options = {"steps": 8, "restarts": 2, "comparator": False, "objective": "cost"}
    assert (
        0 < cj.attack(Yi2023(), Shaped(), T, move="radius", **options).adversary.region.radius < 0.5
    )
    labelled = Replay(LINE, Logistic(ONES, np.resize([1, -1], T)), Affine(0 * ONES))
    found = cj.attack(Yi2023(), labelled, **options).adversary
    assert_array_equal(found.costs.y, labelled.costs.y)
    assert (found.costs.a != 1).any()
    found = cj.attack(Yi2023(), PlantedSmooth(LINE, [0.1]), T, move="planted", **options).adversary
    assert 0 <= found.planted[0] < 0.1


@pytree_dataclass
class Gambles:
    """Plays one expert throughout, chosen at random."""

    def init(self, problem):
        n = problem.domain.n
        return jax.nn.one_hot(jax.random.randint(problem.key, (), 0, n), n), problem.key

    def act(self, state):
        return state[0]

    def update(self, state, f, g):
        return state


@pytest.mark.slow
def test_a_policy_has_a_key_of_the_runs_own():
    table = Table([[0.0, 1.0]], [[0.0, 0.0]])
    costs = cj.sweep(Gambles(), table, seeds=400).cost.values.ravel()
    assert abs(costs.mean() - 0.5) < 0.075  # Three standard errors.
    for seed in range(6):
        key = jax.random.key(seed)
        assert cj.simulate(Gambles(), table, key=key).cost == costs[seed]
        assert cj.Learner(Gambles(), table.problem(1), key=key).act()[1] == costs[seed]
    cj.check_conformance(Gambles())


def test_the_adversary_never_sees_that_key():
    @pytree_dataclass
    class Spy:
        problem = PaperExperts().problem

        def draw_once(self, key, horizon):
            return key

        def draw(self, key, index, shared):
            return jax.random.key_data(jnp.stack([key, shared]))

    key = cj.simulate(Gambles(), PaperExperts(), 9, record=cj.Record(state=True)).state[1]
    theirs = ResolvedAdversary.of(Spy()).draws(jax.random.key(0), 9).reshape(-1, 2).tolist()
    assert jax.random.key_data(key).tolist() not in theirs


def test_existing_seeds_keep_their_draws():
    out = cj.simulate(LyapunovHedge(), PaperExperts(), 100, jax.random.key(3))
    assert_allclose(
        [out.cost, out.ccv], [16.72722, 77.30426], rtol=1e-5
    )  # As the first release gave.


@pytest.mark.slow
def test_regrets_against_different_budgets_are_in_different_columns():
    players = {"strict": PenalisedOGD(), "lax": LyapunovHedge(budget=5)}
    ds = cj.sweep(players, random_table(T))
    report = cj.summary(ds)
    assert "regret" not in report.cells
    columns = report.cells[["regret at budget 0", "regret at budget 5"]]
    assert (columns != "").values.tolist() == [[True, False], [False, True]]
    assert report.frame.comparator_budget.tolist() == [0, 5]
    assert (
        cj.summary(cj.sweep(players, random_table(T), budget=5)).cells["comparator budget"].tolist()
        == ["5"] * 2
    )
    # As an earlier release stored it.
    old = cj.summary(ds.drop_vars(["comparator_budget", "withheld"]))
    pd.testing.assert_frame_equal(old.cells, report.cells)


def test_a_swept_budget_in_an_earlier_result_moved_only_the_policies_that_have_one():
    ds = cj.sweep([PenalisedOGD(), LyapunovHedge()], random_table(T), axes={"budget": [1, 2]})
    for results in (ds, ds.drop_vars(["comparator_budget", "withheld"])):
        assert cj.summary(results).frame.comparator_budget.tolist() == [0, 0, 1, 2]
        assert cj.summary(results.sel(budget=2)).frame.comparator_budget.tolist() == [0, 2]


@pytest.mark.slow
def test_a_comparison_has_one_budget(monkeypatch):
    monkeypatch.setattr(cj.policies, "__all__", ["LyapunovHedge", "SinhaVaze2024", "SurvivorHedge"])
    table = random_table(T)
    comparison = cj.compare({"mine": LyapunovHedge(0.9, budget=3)}, table, seeds=1)
    ds = comparison.results["Table"].squeeze()
    assert (comparison.budget, *set(comparison.cells["comparator budget"])) == (3, "3")
    assert_allclose(ds.best_cost, cj.simulate(LyapunovHedge(budget=3), table).best_cost, rtol=1e-6)
    assert ds.withheld.values.tolist() == [0, 0, cj.Withheld.BUDGET, cj.Withheld.BUDGET]


@pytest.mark.parametrize(
    ("policy", "adversary"),
    [
        (lambda value: LyapunovHedge(value), lambda shared: PaperExperts(other_violation=shared)),
        (lambda value: Recoo(alpha=value), lambda shared: PlantedSmooth(1, margin=shared)),
    ],
    ids=["experts", "a prox and a convex comparator"],
)
@pytest.mark.sampled("experts")
@pytest.mark.slow
@pytest.mark.four_devices
def test_simulate_and_its_gradients_inside_shard_map(policy, adversary):
    def score(value, shared):
        out = cj.simulate(policy(value), adversary(shared), T)
        return out.regret + out.ccv

    def both(mapped):
        total = jax.value_and_grad(lambda *a: mapped(*a) @ np.arange(1.0, 5), (0, 1))
        return jax.jit(total)(np.linspace(0.6, 0.9, 4), 0.5)

    mesh = jax.make_mesh((2, 2), ("i", "j"), (AxisType.Auto,) * 2)
    plain = jax.vmap(score, (0, None))
    sharded = jax.shard_map(plain, mesh=mesh, in_specs=(P("i"), P()), out_specs=P("i"))
    chex.assert_trees_all_close(both(sharded), both(plain), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.four_devices
def test_simulate_inside_an_eager_shard_map():
    ccv = jax.vmap(lambda beta: cj.simulate(LyapunovHedge(beta), random_table(T)).ccv)
    mesh, betas = jax.make_mesh((4,), ("i",), (AxisType.Auto,)), np.linspace(0, 1, 4)
    sharded = jax.shard_map(ccv, mesh=mesh, in_specs=P("i"), out_specs=P("i"))
    assert_allclose(sharded(betas), ccv(betas), rtol=1e-6)


@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
@pytest.mark.four_devices
def test_a_sweep_under_a_users_mesh(axis_type):
    def ccv(**options):
        table = jax.tree.map(jnp.asarray, random_table(T))
        return cj.sweep(LyapunovHedge(), table, beta=[0.6, 0.9], **options).ccv

    expected = ccv()
    with jax.set_mesh(mesh := jax.make_mesh((4,), ("i",), (axis_type,))):
        assert_allclose([ccv(), ccv(devices=jax.devices()[:2])], [expected] * 2, rtol=1e-6)
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh


@pytest.mark.slow
def test_fixed_constraints_on_a_replay_are_stored_once():
    def play(offsets):
        adversary = Replay(LINE, Affine(ONES), Affine(-ONES, offsets))
        record = cj.Record(state=True, actions=True)
        return cj.simulate(VazeSinha2025(), adversary, record=record, comparator=False)

    fixed, eased_last = play(np.full(T, 0.3)), play(0.3 - (np.arange(T) == T - 1))
    assert (fixed.state.kept.size, eased_last.state.kept.size) == (1, T)
    assert_allclose(fixed.actions, eased_last.actions, atol=1e-6)


def test_a_frames_column_of_numbers_is_not_set_aside_in_silence():
    frame = pd.DataFrame({"day": [3, 1, 4, 1], "night": [5, 9, 2, 6]})
    with pytest.warns(cj.RunWarning, match=r"column 1 \('day'\)"):
        Table(frame, frame)
    assert Table(*[cj.read_table(frame, labels=[])] * 2).expert_names == ("day", "night")


@pytest.mark.slow
def test_rounds_on_experts_do_not_make_a_box_a_simplex():
    rounds = cj.adversaries.expert_round(np.ones((T, 2)), np.zeros((T, 2)))
    out = cj.simulate(PenalisedOGD(), Stating.of(cj.Problem(Box([0, 0], 1), T), *rounds), T)
    assert_allclose(out.best_action, 0, atol=1e-5)


def test_a_users_domain_may_have_fields_with_everyday_names():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Interval(cj.domains.ConvexSet):
        distance: float
        tolerance: float
        exact: float
        center = property(lambda self: jnp.zeros(1))
        diameter = property(lambda self: 2 * self.distance)

        def project(self, x):
            return jnp.clip(x, -self.distance, self.distance)

    adversary = PlantedSmooth(Interval(1.0, 9.0, 1.0))
    out = quietly(cj.simulate, Overshoots(0.1), adversary, T, comparator=False)
    assert out.status == Status.OUTSIDE_DOMAIN
