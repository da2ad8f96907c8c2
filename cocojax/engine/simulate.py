"""One run."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax

from cocojax.comparator.choice import Choice, Comparator
from cocojax.engine.checkpoints import has_traced_rounds, play
from cocojax.engine.keys import checked_key
from cocojax.engine.outcome import Outcome
from cocojax.engine.players import enter
from cocojax.engine.record import Record, checked_record
from cocojax.engine.schedule import Schedule
from cocojax.engine.shards import on_each_shard
from cocojax.engine.status import warn_of_failures
from cocojax.engine.users_code import identified
from cocojax.identity.code import one_call
from cocojax.identity.sealed import opened
from cocojax.protocols import Adversary, Policy, State
from cocojax.pytree import PyTree, Scalar, in_working_precision, is_concrete

_play = jax.jit(play, static_argnums=1)


def simulate(
    policy: Policy[State],
    adversary: Adversary,
    horizon: int | None = None,
    key: jax.Array | None = None,
    *,
    record: Record | None = None,
    rescale: bool = False,
    comparator: Choice = True,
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
        rescale: Let policies that need values in [0, 1] map them there. Results, and the budget,
            stay in the adversary's units.
        comparator: What regret is against. True is the best fixed action that is feasible in every
            round; "average" the best for which each constraint's sum over the rounds is at most
            the budget; "dynamic" each round's own best. Or give an action, or one for each round.
            With False, regret and the bounds are NaN, but a convex problem runs much faster.
        budget: The total violation allowed to the comparator; by default the policy's `budget`, or
            0. It does not change how the policy plays.

    Returns:
        The scores, the comparator, any bounds, the status and what was recorded.

    Examples:
        >>> import cocojax as cj
        >>> out = cj.simulate(cj.policies.LyapunovHedge(beta=0.9), cj.adversaries.PaperExperts())
        >>> int(out.best_expert), bool(out.ccv < out.ccv_bound)
        (12, True)
    """
    chosen = Comparator.of(comparator)
    play = Settings(horizon, record, rescale, chosen.kind).play
    outcome = on_each_shard(play, policy, adversary, checked_key(key), budget, chosen.action)
    if is_concrete(outcome):
        warn_of_failures(outcome.status, outcome.min_budget, chosen.kind)
    return with_open_state(outcome)


def with_open_state(outcome: Outcome) -> Outcome:
    """With the policy's state as the policy knows it."""
    state = opened(outcome.state)
    return outcome if state is outcome.state else dataclasses.replace(outcome, state=state)


class Settings(NamedTuple):
    """The arguments of `simulate` that are static."""

    horizon: int | None
    record: Record | None
    rescale: bool
    comparator: str

    @one_call()
    def play(
        self,
        policy: Policy[State],
        adversary: Adversary,
        key: jax.Array,
        budget: Scalar | None = None,
        action: PyTree = None,
    ) -> Outcome:
        """`simulate` without its warnings."""
        ours, theirs, problem = enter(policy, adversary, self.horizon, self.rescale)
        record = checked_record(self.record)
        comparator = theirs.fitted(Comparator(self.comparator, action), problem)
        move = theirs.blank_move(problem)
        scheduled = partial(Schedule.of, move, problem, record, comparator, budget)
        game = identified(*in_working_precision((ours, theirs, key, scheduled())))
        state_values = game.footprint(problem, move).state_values
        schedule = scheduled(state_values=state_values)
        if is_concrete(game):
            schedule = schedule.alone(state_values)
        game = dataclasses.replace(game, schedule=schedule)
        outcome = _play(game, has_traced_rounds(adversary, problem.known_horizon))
        if problem.shape is None:
            return outcome
        vectors = {name: vars(outcome)[name] for name in ("best_action", "actions", "mean_action")}
        return dataclasses.replace(outcome, **jax.tree.map(problem.shape.unflatten, vectors))
