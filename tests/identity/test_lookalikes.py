"""Look-alike classes, played in turn by every route, each get their own results."""

import itertools

import pytest
from numpy.testing import assert_allclose

import cocojax as cj
from tests.lookalikes import PLACES, PYTREES, ROLES, ROUNDS, Family, looped, moves_of

NUMBERS = 0.5, 0.875
FAMILIES = list(
    zip(*(itertools.cycle(each) for each in (ROLES, PYTREES)), [*PLACES] * 5, strict=False)
)
FAMILIES += [("domain", "dataclass", "a class defined again")]


def by_simulate(policy, adversary):
    out = cj.simulate(policy, adversary, ROUNDS)
    return out.cost, out.ccv, out.best_cost


def by_sweep(policy, adversary):
    ds = cj.sweep(policy, adversary, ROUNDS, seeds=2).sel(seed=1)
    return ds.cost.item(), ds.ccv.item(), ds.best_cost.item()


def by_compare(policy, adversary):
    comparison = cj.compare({"mine": policy}, {"it": adversary}, ROUNDS, 1, comparator=False)
    ds = comparison.results["it"].sel(policy="mine")
    return ds.cost.item(), ds.ccv.item()


def by_attack(policy, adversary):
    options = {"objective": "cost", "steps": 2, "restarts": 1, "comparator": False}
    found = cj.attack(policy, adversary, ROUNDS, **options)
    assert_allclose(found.value, looped(policy, found.adversary)[0], rtol=1e-5)
    return (found.history[0, 0].item(),)


def by_learner(policy, adversary):
    learner = cj.Learner(policy, adversary.problem(ROUNDS))
    for move in moves_of(adversary):
        learner.update(*move)
    return learner.cost, learner.ccv


ROUTES = by_simulate, by_sweep, by_compare, by_attack, by_learner


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("role", "pytree", "place"), FAMILIES)
@pytest.mark.slow
@pytest.mark.sampled(  # Every role, kind of pytree, place and route.
    "policy-dataclass-a class defined again-*",
    "domain-dataclass-a class defined again-by_simulate",
    "adversary-NamedTuple-a closure-by_sweep",
    "domain-chex-a global-by_learner",
    "function-equinox-a helper module-by_compare",
    "Custom-flax struct-an object's dict-by_learner",
    "policy-flax nnx-a float64 array*-by_attack",
    "adversary-own flattening-a float32 array*-by_simulate",
    "domain-dataclass-a new JAX array-by_sweep",
)
def test_each_member_gets_its_own_results(role, pytree, place, route, disk_cache, monkeypatch):
    monkeypatch.setattr(cj.policies, "__all__", ["Yi2023"])  # One rival, to be quick.
    family = Family(role, pytree, place)
    # Each is played after the other, which has just been compiled.
    costs = {}
    for number in NUMBERS + NUMBERS[: family.has_one_class]:
        players = family.players(number)
        found, expected = route(*players), looped(*players)
        assert_allclose(found, expected[: len(found)], 1e-4)
        assert costs.setdefault(number, expected[0]) == expected[0]
    assert abs(costs[NUMBERS[0]] / costs[NUMBERS[1]] - 1) > 0.01


@pytest.mark.parametrize("role", ["policy", "adversary", "domain", "function"])
@pytest.mark.slow
def test_two_members_in_one_sweep(role):
    family = Family(role, "dataclass", "a class defined again")
    policies, adversaries = zip(*map(family.players, NUMBERS), strict=True)
    ds = cj.sweep(list(policies), list(adversaries), ROUNDS, comparator=False)
    expected = [[looped(policy, adversary)[0] for adversary in adversaries] for policy in policies]
    assert_allclose(ds.cost.squeeze(), expected, rtol=1e-5)
