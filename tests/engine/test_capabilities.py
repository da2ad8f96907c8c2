"""A player's optional members are found by name, once, and a near miss is pointed out."""

import collections
import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from cocojax.adversaries import JobScheduling, PaperExperts, PlantedSmooth, PunishFavourite
from cocojax.core.members import near_misses
from cocojax.engine import players
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy
from cocojax.geometry.evaluation import evaluate
from cocojax.policies import CoverHedge, LyapunovHedge
from tests.instances import PenalisedOGD, RootCosts, random_table


def with_members(base, **members):
    kind = type("Mine", (base,), members)
    jax.tree_util.register_pytree_node(kind, lambda _: ((), None), lambda *_: kind())
    return kind()


def method(*arguments):
    raise AssertionError("It was called.")


@pytest.mark.parametrize(
    ("base", "name", "member", "meant"),
    [
        (RootCosts, "best_actions", method, "best_action"),
        (RootCosts, "bestAction", method, "best_action"),
        (RootCosts, "drawonce", method, "draw_once"),
        (RootCosts, "responds", method, "respond"),
        (RootCosts, "horison", 10, "horizon"),
        (RootCosts, "expert_name", ("a", "b", "c"), "expert_names"),
        (PenalisedOGD, "budegt", 1.0, "budget"),
        (PenalisedOGD, "chek", method, "check"),
        (PenalisedOGD, "prepair", method, "prepare"),
        (PenalisedOGD, "guarentee", property(method), "guarantee"),
        (JobScheduling, "best_actions", method, "best_action"),  # It fails to override.
    ],
)
def test_a_near_miss_is_named(base, name, member, meant):
    resolved = ResolvedPolicy if base is PenalisedOGD else ResolvedAdversary
    with pytest.warns(cj.RunWarning, match=f"Mine has '{name}'.*Did you mean '{meant}'"):
        resolved.of(with_members(base, **{name: member}))


@pytest.mark.parametrize(
    "enter",
    [
        lambda policy: jax.eval_shape(lambda: cj.simulate(policy, PaperExperts(), 5)),
        lambda policy: cj.sweep(policy, PaperExperts(), 5),
        lambda policy: cj.Learner(policy, cj.adversaries.expert_problem(2, 5)),
        lambda policy: cj.check_conformance(policy, horizon=2),
    ],
    ids=["simulate", "sweep", "Learner", "check_conformance"],
)
@pytest.mark.slow
def test_every_way_in_warns(enter):
    with pytest.warns(cj.RunWarning, match="Did you mean 'budget'"):
        enter(with_members(PenalisedOGD, buget=1.0))


def test_innocent_names_get_no_warning():
    fields = dict.fromkeys(["eta", "beta1", "betas", "budget_left", "checks", "splits"], 1.0)
    methods = {"_chek": method, "check_gradient": method, "bound": method}
    assert ResolvedPolicy.of(with_members(PenalisedOGD, **fields, **methods)).budget == 0
    fields = dict.fromkeys(["experts", "expert_means", "best_actions", "best_fraction"], 1.0)
    both = {"draw_once": method, "draw_one": method, "response": method}
    assert ResolvedAdversary.of(with_members(RootCosts, **fields, **both)).responder is None


def test_no_built_in_member_would_be_taken_for_a_slip_in_a_copy_of_its_class():
    for module, resolved in ((cj.policies, ResolvedPolicy), (cj.adversaries, ResolvedAdversary)):
        for kind in filter(dataclasses.is_dataclass, vars(module).values()):
            members = {n: m for base in kind.__mro__[-2::-1] for n, m in vars(base).items()}
            copy = type("Copy", (), {n: m for n, m in members.items() if n[0] != "_"})
            assert not list(near_misses(copy(), resolved.optional)), kind


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (object, {"problem": method}, "it has no draw"),
        (object, {"problems": method, "draw": method}, "Rename 'problems' to 'problem'"),
        (RootCosts, {"respond": method}, "no init. An adversary with respond needs init"),
    ],
)
def test_a_required_method_that_is_absent_is_an_error(base, members, message):
    with pytest.raises(cj.InputError, match=message):
        cj.simulate(LyapunovHedge(), with_members(base, **members), 5)


def test_a_field_that_only_shares_a_hooks_name_is_left_alone():
    policy = with_members(PenalisedOGD, check=True, prepare=0, certify=False, split=0.8)
    outcomes = [cj.simulate(p, random_table(20)) for p in (policy, PenalisedOGD())]
    assert_allclose(outcomes[0].cost, outcomes[1].cost, rtol=1e-6)


def test_a_function_with_a_field_called_parts_is_evaluated_whole():
    class Sum(collections.namedtuple("Sum", "parts")):
        def __call__(self, x):
            return sum(part(x) for part in self.parts)

    cover = cj.covers.lattice(cj.domains.Box(0, 1), 0.25)
    total = Sum((cj.functions.Affine([1.0]), cj.functions.Affine([2.0])))
    assert_allclose(evaluate(total, cover.layout), [0.75, 2.25])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PassesOn:
    inner: object

    def __getattr__(self, name):
        return getattr(vars(self).get("inner"), name)


def test_members_may_come_through_getattr():
    policy, adversary = LyapunovHedge(budget=3), PunishFavourite()
    wrapped = cj.simulate(PassesOn(policy), PassesOn(adversary), 30)
    assert np.isfinite(wrapped.ccv_bound)
    chex.assert_trees_all_close(wrapped, cj.simulate(policy, adversary, 30), rtol=1e-5, atol=1e-6)


def test_a_learner_traces_one_action_each_for_its_identity_its_start_and_all_its_rounds():
    chex.clear_trace_counter()
    act = chex.assert_max_traces(lambda self, state: state.x, n=3)
    policy = with_members(PenalisedOGD, act=lambda self, state: act(self, state))
    learner = cj.Learner(policy, cj.adversaries.expert_problem(2, 5))
    for _ in range(3):
        learner.update([0, 1], [0, 0])
    assert learner.act()[0] > 0.5


@pytest.mark.four_devices
def test_the_engine_spreads_a_learners_cover():
    problem = PlantedSmooth(1).problem(5)
    learner = cj.Learner(CoverHedge(points=16, split=True), problem)
    learner.update(cj.functions.Affine([0.1], 0.5), cj.functions.Affine([0.1]))
    shards = learner.state.learner.hedge.losses.addressable_shards
    chex.assert_shape([shard.data for shard in shards], (4,))


def test_a_split_cover_may_fill_the_memory_of_all_its_devices(monkeypatch):
    monkeypatch.setattr("cocojax.runtime.configuration.host_memory", lambda: 1000 * 32)
    monkeypatch.setattr(players, "memories", lambda split: 4 if split else 1)
    problem = PlantedSmooth(cj.domains.Box(0, jnp.ones(1))).problem(5)
    ready = ResolvedPolicy.of(CoverHedge(points=4000, split=True)).prepare(problem)
    assert ready.given.cover.size == 4000
    with pytest.raises(cj.InputError, match="too large"):
        ResolvedPolicy.of(CoverHedge(points=4000)).prepare(problem)
    with pytest.raises(cj.InputError, match="too large"):
        ResolvedPolicy.of(cj.policies.TemperedCoverHedge(points=4000, split=True)).prepare(problem)
