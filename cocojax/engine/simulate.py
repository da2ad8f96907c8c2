"""One run."""

import dataclasses
from functools import partial

import jax

from cocojax.comparator.choice import Choice
from cocojax.core.pytree import Scalar, in_working_precision, is_concrete
from cocojax.engine.ahead import comparator_ahead
from cocojax.engine.checkpoints import has_traced_rounds, play
from cocojax.engine.interruptible import play_if_long
from cocojax.engine.keys import checked_key
from cocojax.engine.options import Options
from cocojax.engine.outcome import Outcome
from cocojax.engine.planning import Plan
from cocojax.engine.players import enter
from cocojax.engine.record import Record
from cocojax.engine.shards import on_each_shard
from cocojax.engine.status import warn_of_failures
from cocojax.identity.code import one_call
from cocojax.identity.programs import bounded_jit
from cocojax.identity.sealed import opened
from cocojax.protocols import Adversary, Policy, State
from cocojax.runtime.unseen_gpu import warn_of_unseen_gpu

_play = bounded_jit(play, static_argnums=1)
_comparator_ahead = bounded_jit(
    comparator_ahead, static_argnames=("horizon", "code", "transformed")
)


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
    kernel: str = "auto",
) -> Outcome:
    """Play `policy` against `adversary` and keep the score.

    It is pure, and composes with `jit`, `vmap`, `shard_map`, `grad` and `jvp`. Bad input raises
    `InputError`. Under a transformation, where its value is not known, it sets the `status`.

    Args:
        policy: The learner.
        adversary: The source of costs and constraints.
        horizon: The number of rounds; by default the adversary's own.
        key: The source of all randomness; by default `jax.random.key(0)`.
        record: What to keep beside the final scores.
        rescale: Scale the values to [0, 1] for the policies that need that. Results and the budget
            stay in the adversary's units.
        comparator: What regret is against. True is the best fixed action that is feasible in every
            round; "average" the best for which each constraint's sum over the rounds is at most
            the budget; "dynamic" each round's own best. Or give an action, or one for each round.
            With False, regret and the bounds are NaN, but a convex problem runs much faster.
        budget: The total violation allowed to the comparator; by default the policy's `budget`, or
            0. It does not change how the policy plays.
        kernel: What compiles the rounds. "xla", or "ordinary", is XLA. "fused" is cocojax's own
            compiler, and raises if it cannot play a round; on a GPU it is experimental. "auto" is
            fused on a CPU wherever it can be and is faster. Results differ only by rounding.

    Returns:
        The scores, the comparator, any bounds, the status and what was recorded.

    Examples:
        >>> import cocojax as cj
        >>> out = cj.simulate(cj.policies.LyapunovHedge(beta=0.9), cj.adversaries.PaperExperts())
        >>> int(out.best_expert), bool(out.ccv < out.ccv_bound)
        (12, True)
    """
    options = Options.of(
        record=record, rescale=rescale, comparator=comparator, budget=budget, kernel=kernel
    )
    warn_of_unseen_gpu()
    play = partial(play_run, horizon=horizon)
    outcome = on_each_shard(play, policy, adversary, checked_key(key), options)
    if is_concrete(outcome):
        warn_of_failures(outcome.status, outcome.min_budget, outcome.comparator)
    return with_open_state(outcome)


@one_call()
def play_run(
    policy: Policy[State],
    adversary: Adversary,
    key: jax.Array,
    options: Options,
    horizon: int | None,
) -> Outcome:
    """`simulate` without its warnings."""
    ours, theirs, problem = enter(policy, adversary, horizon, options.rescale)
    options = dataclasses.replace(options, comparator=theirs.fitted(options.comparator, problem))
    ours, theirs, key = in_working_precision((ours, theirs, key))
    plan = Plan.of(ours, theirs, key, problem, options)
    game = plan.game_for(plan.work)
    if game.searches_ahead:
        budget = in_working_precision(game.options.budget_for(ours))
        comparator, code = game.options.comparator, game.code[0]
        given = theirs, comparator, key, budget
        best = _comparator_ahead(*given, problem.known_horizon, code, plan.work.transformed)
        game = dataclasses.replace(game, hindsight=best)
    if (outcome := play_if_long(game, plan.work)) is None:
        outcome = _play(game, has_traced_rounds(adversary, problem.known_horizon))
    if problem.shape is None:
        return outcome
    vectors = {name: vars(outcome)[name] for name in ("best_action", "actions", "mean_action")}
    return dataclasses.replace(outcome, **jax.tree.map(problem.shape.unflatten, vectors))


def with_open_state(outcome: Outcome) -> Outcome:
    """The outcome, with the policy's state unsealed, as the policy's own methods see it."""
    state = opened(outcome.state)
    return outcome if state is outcome.state else dataclasses.replace(outcome, state=state)
