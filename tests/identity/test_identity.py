"""A compiled program is reused if the players compute the same, and only then."""

import dataclasses
import pickle
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import Replay, Table
from cocojax.domains import Ball, Box, ConvexSet
from cocojax.functions import Affine, Custom, SquaredDistance
from cocojax.identity.structure import Structure
from tests.instances import PenalisedOGD, RootCosts, random_table
from tests.units import Stay

T = 8
LINE, SLACK = Box(-1, 1), Affine(np.zeros((T, 1)), -1.0)
SECOND_IS_DEAR = Table([[0.0, 1.0]] * T, [[0.0, 0.0]] * T)


def pytree(kind):
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(kind))


def simulated(policy, adversary, **options):
    return cj.simulate(policy, adversary, T, **options)


def swept(policy, adversary, **options):
    return cj.sweep(policy, adversary, T, **options).squeeze()


BOTH = pytest.mark.parametrize("play", [simulated, swept])


@dataclasses.dataclass(frozen=True)
class Loose:
    share: float = dataclasses.field(compare=False)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (1, True),
        (1, 1.0),
        (0.0, -0.0),
        ((1, 2), (1, 2.0)),
        ([1], (1,)),
        (Loose(0.1), Loose(0.2)),
        (np.zeros(2, np.float32), np.zeros(2, np.int32)),
        (
            jax.tree.structure(PenalisedOGD()),
            jax.tree.structure(pytree(type("A", (PenalisedOGD,), {}))()),
        ),
    ],
)
def test_static_fields_that_compare_equal_need_not_be_the_same(one, other):
    @pytree
    class Holder:
        held: Any = dataclasses.field(metadata={"static": True})

    assert Structure(Holder(one)) == Structure(Holder(one)) != Structure(Holder(other))


@BOTH
@pytest.mark.parametrize("static", [[], {}, np.zeros(2)], ids=["list", "dict", "array"])
@pytest.mark.slow
def test_static_data_may_be_empty_or_have_no_truth_value(play, static):
    @jax.tree_util.register_pytree_node_class
    class Mine(RootCosts):
        def tree_flatten(self):
            return (self.level, {}), static

        @classmethod
        def tree_unflatten(cls, _, children):
            return cls(children[0])

    assert_allclose(play(Stay(), Mine()).cost, play(Stay(), RootCosts()).cost, rtol=1e-6)


@BOTH
def test_new_numbers_of_a_users_players_compile_nothing(play, compilations):
    first = play(PenalisedOGD(0.1), RootCosts(0.0)).cost.item()
    compilations.clear()
    assert play(PenalisedOGD(0.3), RootCosts(0.1)).cost.item() != first
    assert not compilations


@pytest.mark.slow
def test_nor_do_they_in_a_search_or_a_learner(compilations):
    def values(rate):
        found = cj.attack(PenalisedOGD(rate), RootCosts(rate), T, steps=2, restarts=1)
        learner = cj.Learner(PenalisedOGD(rate), cj.adversaries.expert_problem(2, T))
        learner.update([0, 1], [0, 0])
        return np.array([found.value, learner.act()[0]])

    first = values(0.1)
    compilations.clear()
    assert (values(0.2) != first).all()
    assert not compilations


@BOTH
def test_built_in_players_are_not_traced_again(play, monkeypatch):
    players = cj.policies.LyapunovHedge(), random_table(T)
    first = play(*players)
    monkeypatch.setattr(Table, "draw", lambda *_: pytest.fail("It was traced."))
    assert play(*players).cost == first.cost


@BOTH
@pytest.mark.slow
def test_the_comparator_follows_a_closure(play):
    def loss(x, _):
        return jnp.sum((x - target) ** 2)

    target = 0.0
    adversary = Replay(LINE, Custom(loss, np.zeros(T)), SLACK)
    for target in (0.5, -0.25):
        assert_allclose(play(Stay(), adversary).best_action, target, atol=1e-3)


@pytest.mark.slow
def test_an_inner_solver_follows_a_closure():
    def constraint(x, _):
        return floor - x

    floor = 0.0
    adversary = Replay(LINE, Affine(np.ones((T, 1))), Custom(constraint, np.zeros(T)), 1.0)
    for floor in (0.5, 0.25):
        out = simulated(
            cj.policies.Clasp(), adversary, record=cj.Record(actions=True), comparator=False
        )
        assert_allclose(out.actions[-1], floor, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_program_is_not_reused_after_its_array_has_been_overwritten(dtype):
    def loss(x, _):
        return jnp.max(x + levels)

    def cost():
        return simulated(
            Stay(), Replay(LINE, Custom(loss, np.zeros(T)), SLACK), comparator=False
        ).cost

    levels = np.ones(500, dtype)
    assert cost() == T
    levels[:] = 2
    assert cost() == 2 * T
    levels = np.ones(500, dtype)
    assert cost() == T


@BOTH
def test_a_users_array_serves_one_precision_after_the_other(play):
    third, disc = np.full(2, 1 / 3), Ball([0, 0], 1)

    class Mine(NamedTuple):
        def problem(self, horizon):
            return cj.Problem(disc, horizon)

        def draw(self, key, index):
            return SquaredDistance(jnp.ones(2) * third), Affine(jnp.zeros(2))

    for x64, tolerance in ((False, 1e-6), (True, 1e-14), (False, 1e-6)):
        with jax.enable_x64(x64):
            cost = play(PenalisedOGD(0.0), Mine(), comparator=False).cost
        assert_allclose(cost, T * 2 / 9, rtol=tolerance)


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_changed_rule_for_a_derivative_is_played(kind):
    flat = kind(lambda x: 0 * x)
    if kind is jax.custom_jvp:
        flat.defjvps(lambda tangent, value, x: slope * tangent)
    else:
        flat.defvjp(lambda x: (0 * x, None), lambda _, cotangent: (slope * cotangent,))
    adversary = Replay(LINE, Custom(lambda x, _: flat(x).sum(), np.zeros(T)), SLACK)
    for slope in (1.0, 0.5):
        out = simulated(
            PenalisedOGD(0.1), adversary, comparator=False, record=cj.Record(state=True)
        )
        assert_allclose(out.state.x, -T * 0.1 * slope, rtol=1e-5)


def test_rules_and_checks_that_are_made_anew_in_each_trace_compile_once(compilations):
    @pytree
    class Careful(Stay):
        def act(self, state):
            level = np.full(2, 0.5, np.float32)
            state = jax.custom_batching.sequential_vmap(lambda x: 0 * x + level)(state)
            return eqx.error_if(state, state.sum() > 2, "Too heavy.")

    simulated(Careful(), SECOND_IS_DEAR)
    compilations.clear()
    assert simulated(Careful(), SECOND_IS_DEAR).cost.item() == T / 2
    assert not compilations


@pytest.mark.slow
def test_a_gradient_follows_a_closure():
    def loss(x, target):
        return weight * jnp.sum((x - target) ** 2)

    def regret(target):
        return simulated(Stay(), Replay(LINE, Custom(loss, jnp.full(T, target)), SLACK)).regret

    for weight in (1.0, 3.0):
        assert_allclose(jax.grad(regret)(0.5), T * weight, rtol=1e-3)


def test_a_function_may_read_a_traced_value_through_a_global():
    traced = {}
    costs = Custom(lambda x, _: jnp.sum((x - traced["target"]) ** 2), np.zeros(T))

    def cost(target):
        traced["target"] = target
        return simulated(Stay(), Replay(LINE, costs, SLACK), comparator=False).cost

    assert_allclose([jax.grad(cost)(target) for target in (0.5, 0.25)], [T, T / 2])


def test_a_callback_is_known_by_its_function(compilations):
    @pytree
    class Asks(Stay):
        def act(self, state):
            jax.debug.callback(lambda x: None, state)
            return jax.pure_callback(answer, state, state)

    for share in (0.25, 0.75):

        def answer(state, share=share):
            return np.float32([1 - share, share])

        assert simulated(Asks(), SECOND_IS_DEAR).cost == T * share
    compilations.clear()
    simulated(Asks(), SECOND_IS_DEAR)
    assert not compilations


@BOTH
@pytest.mark.slow
def test_what_is_recorded_follows_a_closure(play):
    record = cj.Record(rounds=[T], trace=lambda state: jnp.full((), scale))
    for scale in (1.0, 2.0):
        assert play(cj.policies.LyapunovHedge(), SECOND_IS_DEAR, record=record).trace == scale


@BOTH
@pytest.mark.slow
def test_a_certificate_follows_a_closure(play):
    @pytree
    class Certified(Stay):
        def certify(self, problem, evidence):
            return cj.protocols.Certificate(
                cj.protocols.Bounds(bound * evidence.cost_range[1], 1.0)
            )

    for bound in (10.0, 20.0):
        assert play(Certified(), SECOND_IS_DEAR).regret_bound == bound


@BOTH
@pytest.mark.slow
def test_an_adaptive_adversary_and_its_best_action_follow_a_closure(play):
    @pytree
    class Mine:
        def problem(self, horizon):
            return cj.Problem(LINE, horizon)

        def draw(self, key, index):
            return None

        def init(self, problem):
            return jnp.full(1, now["first"])

        def respond(self, memory, drawn, x):
            return now["next"] * memory, SquaredDistance(memory), Affine(jnp.zeros(1))

        def best_action(self, costs, constraints, budget):
            return costs.center.mean(0) + now["error"], 0.0

    now = {"first": 0.5, "next": 1.0, "error": 0.0}
    for change, cost in (({}, T / 4), ({"first": 1.0}, T), ({"next": 0.0}, 1)):
        now |= change
        assert play(Stay(), Mine()).cost == cost
    now["error"] = 0.5
    with pytest.warns(cj.RunWarning, match="best_action"):
        play(Stay(), Mine())


@pytree
class Interval(ConvexSet):
    center = property(lambda self: jnp.zeros(1))
    diameter = property(lambda self: 4.0)
    TOP, SUPPORT = 1.0, 2.0

    def project(self, x):
        return jnp.clip(x, -1, self.TOP)

    def support(self, direction):
        return self.SUPPORT * jnp.abs(direction).sum()


def test_a_cover_and_a_problems_constants_follow_the_domain(monkeypatch):
    adversary = Replay(Interval(), Affine(np.ones((T, 1))), SLACK)
    for top, support in ((1.0, 2.0), (0.5, 2.0), (0.5, 1.5)):
        monkeypatch.setattr(Interval, "TOP", top)
        monkeypatch.setattr(Interval, "SUPPORT", support)
        assert_allclose(cj.covers.lattice(Interval(), 0.1).points.max(), top, atol=0.11)
        assert adversary.problem(T).cost_range[1] == support


@pytest.mark.slow
def test_a_searchs_objective_follows_a_closure():
    def objective(out):
        return weight * out.cost

    players = cj.policies.LyapunovHedge(), cj.adversaries.PiecewiseExperts(2)
    for weight in (1.0, 2.0):
        found = cj.attack(*players, T, objective=objective, steps=1, restarts=1)
        assert_allclose(found.history[0, 0], weight * simulated(*players).cost, rtol=1e-5)


def test_a_learners_function_may_read_each_rounds_data_from_around_it():
    def loss(x, _):
        return jnp.sum((x - target) ** 2)

    learner = cj.Learner(cj.policies.SmoothOGD(), cj.Problem(LINE, T, smoothness=2.0))
    expected = 0
    for target in (0.5, -1.0, 0.5):
        expected += (learner.act()[0] - target) ** 2
        learner.update(Custom(loss), Affine([0.0]))
    assert_allclose(learner.cost, expected, rtol=1e-6)


def test_a_learner_of_a_users_policy_can_be_pickled():
    learner = cj.Learner(PenalisedOGD(), cj.adversaries.expert_problem(2, T))
    learner.update([0, 1], [0, 0])
    copy = pickle.loads(pickle.dumps(learner))
    for each in (learner, copy):
        each.update([0, 1], [0, 0])
    assert_allclose([copy.act(), learner.act()], [[0.6, 0.4]] * 2, rtol=1e-6)
