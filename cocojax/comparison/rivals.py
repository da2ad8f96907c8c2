"""Which built-in policies can play a problem."""

import dataclasses
from typing import Any

import jax

from cocojax import policies
from cocojax.engine.game import completed
from cocojax.engine.preparation import check_fit, checked_problem, prepared
from cocojax.errors import InputError
from cocojax.geometry.covers import estimate
from cocojax.policies.on_cover import OnCover
from cocojax.protocols import Adversary, Problem
from cocojax.validation import checked_count

COVER_POINTS = 4096
_MOST_COVER_DIMENSIONS = 3


def rivals(
    adversary: Adversary, horizon: int | None = None, *, points: int = COVER_POINTS
) -> dict[str, Any]:
    """Every built-in policy that can play `adversary`, by name, with its default constants.

    Those that need values in [0, 1] are among them: sweep with `rescale=True`. The strongly convex
    forms join where the costs are known to be so. Covers play up to three dimensions, at δ = 1/T
    or else on `points` points.
    """
    return field(adversary, scalable_problem(adversary, horizon), points)[0]


def scalable_problem(adversary: Adversary, horizon: int | None) -> Problem:
    """The problem, rescaled for the policies that need it if its range is known."""
    problem = checked_problem(adversary, horizon, rescale=False)
    known = problem.cost_range is not None and problem.max_violation is not None
    return checked_problem(adversary, horizon, rescale=True) if known else problem


def field(
    adversary: Adversary, problem: Problem, points: int, budget: float = 0.0
) -> tuple[dict[str, Any], dict[str, str]]:
    """The policies that can play, and why each of the others cannot."""
    points, able, reasons = checked_count("points", points), {}, {}
    problem = completed(adversary, problem, jax.random.key(0))
    for name in policies.__all__:
        try:
            policy = _instance(getattr(policies, name), problem, points)
            if hasattr(policy, "budget") and not isinstance(policy, policies.SurvivorHedge):
                policy = dataclasses.replace(policy, budget=budget)
            check_playable(policy, problem)
        except InputError as error:
            reasons[name] = str(error)
            continue
        able[name] = policy
        if hasattr(policy, "strong_convexity") and (mu := float(problem.strong_convexity or 0)) > 0:
            able[f"{name}, strongly convex"] = type(policy)(strong_convexity=mu)
    return able, reasons


def check_playable(policy: Any, problem: Problem) -> None:
    """Raise what `policy` would on `problem`, without compiling anything."""
    check_fit(policy, problem)
    jax.eval_shape(lambda policy: policy.init(problem), prepared(policy, problem))


def _instance(kind: Any, problem: Problem, points: int) -> Any:
    if not issubclass(kind, OnCover) or (kind is policies.SurvivorHedge and problem.on_experts):
        return kind()
    if (dimension := problem.domain.center.size) > _MOST_COVER_DIMENSIONS:
        raise InputError(f"A cover in {dimension} dimensions would be too coarse or too large.")
    fits = estimate(problem.domain, 1 / problem.horizon).points <= points
    return kind(delta=1 / problem.horizon) if fits else kind(points=points)
