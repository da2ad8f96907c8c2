"""From a played run to its `Outcome`: the comparator, the bounds and the status."""

from typing import Any, cast

import jax
import jax.numpy as jnp

from cocojax.certificates.verdict import exceeds
from cocojax.comparator.alternatives import values_along
from cocojax.comparator.best_expert import mixture_cost
from cocojax.comparator.choice import GIVEN
from cocojax.comparator.hindsight import Hindsight
from cocojax.engine.audit import audit
from cocojax.engine.game import Game, Run
from cocojax.engine.keys import Stream
from cocojax.engine.outcome import Curves, Outcome
from cocojax.engine.score import Score
from cocojax.engine.status import Status, status_of
from cocojax.engine.watch import Log
from cocojax.geometry.flattening import as_given
from cocojax.numerics.safe import safe_norm
from cocojax.numerics.summation import Total
from cocojax.numerics.unknown import nan_unless
from cocojax.protocols import Domain
from cocojax.validation import parameters_valid


def finish(game: Game, run: Run) -> Outcome:
    """The outcome of a run whose full chunks have all been played."""
    run, schedule = game.conclude(run), game.schedule
    position, record = run.position, schedule.record
    problem, log = game.problem, cast(Log, position.log)
    watch, best = game.watch(problem), _hindsight(game, problem.domain, run)
    converged = best.is_accurate_beside(position.score.cost.value)
    settled = converged & jnp.logical_not(best.refuted)
    feasible = best.feasible & jnp.logical_not(best.refuted)
    comparator = schedule.comparator
    sought = comparator.is_on and comparator.kind != GIVEN  # A given one may violate.
    known = settled & (feasible | (comparator.kind == GIVEN))
    scores = _scores(position.score, position.signed, best.cost, known)
    has_expert = schedule.mixes_experts and not comparator.moves
    valid = parameters_valid((game.policy, game.adversary, problem.domain))
    failures = {
        Status.INVALID_PARAMETER: ~valid | (log.invalid == 1),
        Status.NON_FINITE: ~position.score.is_finite(),
        Status.OUTSIDE_DOMAIN: watch.left_the_domain(log),
        Status.WRONG_BEST_ACTION: best.refuted,
        Status.NOT_CONVERGED: ~converged,
        Status.INFEASIBLE: ~best.feasible & sought,
    }
    sound = status_of(failures) == Status.OK
    bounds, withheld, out_of_range = audit(game, problem, watch.lookout, run, best, sound)
    failures[Status.OUT_OF_RANGE] = out_of_range
    failures[Status.BOUND_EXCEEDED] = exceeds(bounds, scores.regret, scores.ccv, scores.cost)
    action_sum = position.action_sum
    costs, constraints = game.moves(run) if record.functions else (None, None)
    return Outcome(
        **vars(scores),
        feasible=feasible,
        best_action=nan_unless(known, best.action),
        best_expert=jnp.where(known & has_expert, jnp.argmax(best.action), -1),
        best_cost=nan_unless(known, best.cost.value),
        comparator_gap=nan_unless(feasible, best.gap),
        min_budget=nan_unless(settled, best.min_budget),
        regret_bound=jnp.asarray(bounds.regret, dtype=float),
        ccv_bound=jnp.asarray(bounds.ccv, dtype=float),
        status=status_of(failures),
        withheld=withheld,
        mean_action=None if action_sum is None else action_sum.value / schedule.horizon,
        costs=as_given(costs),
        constraints=as_given(constraints),
        state=position.state if record.state else None,
        comparator=comparator.kind,
        comparator_violation=None if comparator.is_usual else nan_unless(known, best.violation),
        path_length=None if comparator.is_usual else nan_unless(known, _path_length(best.action)),
        **_recordings(game, run, best, known),
    )


def _hindsight(game: Game, domain: Domain, run: Run) -> Hindsight:
    if not game.schedule.comparator.is_on:
        unknown = jnp.full((), jnp.nan, dtype=float)
        action = jnp.asarray(domain.center, dtype=float)
        return Hindsight(action, Total.zeros(), jnp.bool(False), unknown, unknown, jnp.bool(True))
    budget = game.schedule.budget_of(game.policy)
    if run.position.ledger is not None and not game.schedule.searches:
        return run.position.ledger.solve(budget)
    if game.hindsight is not None:
        return game.hindsight
    schedule = game.schedule
    return game.adversary.hindsight(schedule.comparator, game.moves(run), schedule.horizon, budget)


def _path_length(actions: jax.Array) -> jax.Array:
    return jnp.sum(safe_norm(jnp.diff(jnp.atleast_2d(actions), axis=0)))


def _scores(score: Score, signed: Total | None, best_cost: Total, known: jax.Array) -> Curves:
    return Curves(
        regret=nan_unless(known, score.cost.minus(best_cost)),
        signed_violations=signed.value if signed else score.signed_violation.value[..., None],
        **{name: total.value for name, total in score._asdict().items()},
    )


def _recordings(game: Game, run: Run, best: Hindsight, known: jax.Array) -> dict[str, Any]:
    recorder, record = game.schedule.recorder, game.schedule.record
    if recorder is None:
        return {}
    rounds = jnp.asarray(recorder.rounds)
    score, expert_costs, actions, signed, trace = recorder.read(run.snapshots)
    best_costs = Total.zeros(rounds.shape)
    if game.schedule.searches:
        each_round = values_along(game.moves(run)[0], best.action, game.schedule.horizon)
        best_costs = best_costs.plus(jax.lax.associative_scan(jnp.add, each_round)[rounds - 1])
    elif expert_costs is not None:
        best_costs = mixture_cost(expert_costs, best.action)
    keys = Stream.SAMPLES.round_keys(game.key, rounds - 1)
    return {
        "rounds": rounds,
        "curves": _scores(score.settled(), signed and signed.settled(), best_costs, known),
        "trace": trace,
        "actions": actions if record.actions else None,
        "samples": jax.vmap(_sample)(keys, actions) if record.samples else None,
    }


def _sample(key: jax.Array, weights: jax.Array) -> jax.Array:
    """Invert the distribution function, so that all policies share the round's one uniform."""
    cumulative = jnp.cumsum(weights)
    point = jax.random.uniform(key, dtype=jnp.float32).astype(weights.dtype) * cumulative[-1]
    return jnp.sum(cumulative[:-1] <= point, dtype=jnp.int32)
