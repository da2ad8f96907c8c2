"""One run."""

import dataclasses
from functools import partial
from typing import Any

import jax

from cocojax.engine.checkpoints import has_traced_rounds, play
from cocojax.engine.game import Game
from cocojax.engine.outcome import Outcome
from cocojax.engine.preparation import (
    check_fit,
    check_policy,
    checked_key,
    checked_problem,
    footprint,
    plan,
    prepared,
)
from cocojax.engine.record import Record
from cocojax.engine.shards import on_each_shard
from cocojax.engine.status import warn_of_failures
from cocojax.protocols import Adversary, Policy
from cocojax.pytree import Scalar, in_working_precision, is_concrete

_play = jax.jit(play, static_argnums=1)


def simulate(
    policy: Policy,
    adversary: Adversary,
    horizon: int | None = None,
    key: jax.Array | None = None,
    *,
    record: Record | None = None,
    rescale: bool = False,
    comparator: bool = True,
    budget: Scalar | None = None,
) -> Outcome:
    """Play `policy` against `adversary` and keep the score.

    It is pure, and composes with `jit`, `vmap`, `shard_map`, `grad` and `jvp`. Bad input whose
    value is known raises `InputError`; what is traced shows in the outcome's `status`.

    Args:
        policy: The learner.
        adversary: The source of costs and constraints.
        horizon: The number of rounds; by default the adversary's own.
        key: The source of all randomness; by default `jax.random.key(0)`.
        record: What to keep beside the final scores.
        rescale: Let policies that need values in [0, 1] map them there. Results, and the
            budget, stay in the adversary's units.
        comparator: Find the best feasible action in hindsight. Without it regret and the bounds
            are NaN and `feasible` is False, but a convex problem runs much faster.
        budget: The total violation allowed to the comparator; by default the policy's `budget`,
            or 0. It does not change how the policy plays.

    >>> import cocojax as cj
    >>> out = cj.simulate(cj.policies.LyapunovHedge(beta=0.9), cj.adversaries.PaperExperts())
    >>> int(out.best_expert), bool(out.ccv < out.ccv_bound)
    (12, True)
    """
    options: Any = {
        "horizon": horizon,
        "record": record,
        "rescale": rescale,
        "comparator": comparator,
    }
    outcome = on_each_shard(partial(play_quietly, **options), policy, adversary, key, budget)
    if is_concrete(outcome):
        warn_of_failures(outcome.status, outcome.min_budget)
    return outcome


def play_quietly(
    policy: Policy,
    adversary: Adversary,
    key: jax.Array | None = None,
    budget: Scalar | None = None,
    *,
    horizon: int | None,
    record: Record | None = None,
    rescale: bool,
    comparator: bool,
) -> Outcome:
    """`simulate` without its warnings."""
    check_policy(policy)
    problem = checked_problem(adversary, horizon, rescale)
    check_fit(policy, problem)
    planned = partial(plan, adversary, problem, record, comparator, budget)
    game = Game(prepared(policy, problem), adversary, checked_key(key), planned())
    game = in_working_precision(game)
    schedule = planned(state_values=footprint(game)[0])
    game = dataclasses.replace(game, schedule=schedule)
    return _play(game, has_traced_rounds(adversary, problem.horizon))
