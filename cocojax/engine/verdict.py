"""From a played run to its `Outcome`: the comparator, the bounds and the status."""

from typing import Any

import jax
import jax.numpy as jnp

from cocojax.analysis.best_expert import Hindsight, mixture_cost
from cocojax.engine.game import Game, Run, Snapshot
from cocojax.engine.outcome import Curves, Outcome, Status
from cocojax.engine.score import Score
from cocojax.kernels.summation import Total
from cocojax.kernels.tradeoff import only_if
from cocojax.protocols import Bounds, Certificate, Evidence
from cocojax.validation import parameters_valid


def play(game: Game) -> Outcome:
    """A whole run."""
    return finish(game, game.advance(game.start(), 0, game.schedule.full_chunks))


def finish(game: Game, run: Run) -> Outcome:
    """The outcome of a run whose full chunks have all been played."""
    position, snapshots = game.conclude(run)
    ledger, schedule = position.ledger, game.schedule
    best = ledger.solve(getattr(game.policy, "budget", 0.0))
    evidence = Evidence(
        position.state,
        best.cost.value,
        (-ledger.peak_gain.max(), ledger.peak_cost.max()),
        ledger.peak_violation.max(),
    )
    certificate = _certificate(game, evidence)
    status = _first_that_applies(
        (Status.INVALID_PARAMETER, ~parameters_valid((game.policy, game.adversary))),
        (Status.NON_FINITE, ~position.score.is_finite()),
        (Status.OUT_OF_RANGE, ~certificate.in_range),
        (Status.INFEASIBLE, ~best.feasible),
    )
    bounds = only_if(status == Status.OK, certificate.bounds)
    action_sum = position.action_sum
    return Outcome(
        **vars(_scores(position.score, best.cost, best.feasible)),
        feasible=best.feasible,
        best_action=jnp.where(best.feasible, best.action, jnp.nan),
        best_expert=jnp.where(best.feasible, jnp.argmax(best.action), -1),
        best_cost=jnp.where(best.feasible, best.cost.value, jnp.nan),
        min_budget=best.min_budget,
        regret_bound=jnp.asarray(bounds.regret, dtype=float),
        ccv_bound=jnp.asarray(bounds.ccv, dtype=float),
        status=status,
        mean_action=None if action_sum is None else action_sum.value / schedule.horizon,
        **_recordings(game, snapshots, best),
    )


def _certificate(game: Game, evidence: Evidence) -> Certificate:
    if hasattr(game.policy, "certify"):
        return game.policy.certify(game.problem, evidence)
    return Certificate(Bounds(jnp.nan, jnp.nan), in_range=jnp.asarray(True))


def _first_that_applies(*cases: tuple[Status, jax.Array]) -> jax.Array:
    status = jnp.int8(Status.OK)
    for candidate, applies in reversed(cases):
        status = jnp.where(applies, jnp.int8(candidate), status)
    return status


def _scores(score: Score, best_cost: Total, feasible: jax.Array) -> Curves:
    return Curves(
        regret=jnp.where(feasible, score.cost.minus(best_cost), jnp.nan),
        **{name: total.value for name, total in score._asdict().items()},
    )


def _recordings(game: Game, buffers: Snapshot | None, best: Hindsight) -> dict[str, Any]:
    schedule = game.schedule
    if schedule.recorder is None:
        return {}
    rounds = jnp.asarray(schedule.recorder.rounds)
    score, expert_costs, actions = schedule.recorder.read(buffers)
    return {
        "rounds": rounds,
        "curves": _scores(score.settled(), mixture_cost(expert_costs, best.action), best.feasible),
        "actions": actions if schedule.actions else None,
        "samples": jax.vmap(_sample)(game.sampling_keys(rounds - 1), actions)
        if schedule.samples
        else None,
    }


def _sample(key: jax.Array, weights: jax.Array) -> jax.Array:
    """Invert the distribution function, so that all policies share the round's one uniform."""
    cumulative = jnp.cumsum(weights)
    point = jax.random.uniform(key, dtype=jnp.float32).astype(weights.dtype) * cumulative[-1]
    return jnp.sum(cumulative[:-1] <= point, dtype=jnp.int32)
