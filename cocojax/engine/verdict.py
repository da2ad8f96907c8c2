"""From a played run to its `Outcome`: the comparator, the bounds and the status."""

from typing import Any

import jax
import jax.numpy as jnp

from cocojax.analysis.best_expert import mixture_cost
from cocojax.analysis.best_point import best_point, values_at
from cocojax.analysis.hindsight import Hindsight
from cocojax.engine.game import Game, Position, Run, draws
from cocojax.engine.outcome import Curves, Outcome, Status
from cocojax.engine.score import Score
from cocojax.kernels.summation import Total
from cocojax.kernels.tradeoff import only_if
from cocojax.protocols import Bounds, Certificate, Evidence, budget_of
from cocojax.validation import parameters_valid


def finish(game: Game, run: Run) -> Outcome:
    """The outcome of a run whose full chunks have all been played."""
    run, schedule = game.conclude(run), game.schedule
    position, record = run.position, schedule.record
    best = _hindsight(game, run)
    known = best.feasible & best.converged
    certificate = _certificate(game, position, best)
    status = _first_that_applies(
        (Status.INVALID_PARAMETER, ~parameters_valid((game.policy, game.adversary))),
        (Status.NON_FINITE, ~position.score.is_finite()),
        (Status.NOT_CONVERGED, ~best.converged),
        (Status.OUT_OF_RANGE, ~certificate.in_range),
        (Status.INFEASIBLE, ~best.feasible & schedule.comparator),
    )
    bounds = only_if((status == Status.OK) & known & game.problem.trusted, certificate.bounds)
    action_sum = position.action_sum
    costs, constraints = _moves(game, run) if record.functions else (None, None)
    return Outcome(
        **vars(_scores(position.score, best.cost, known)),
        feasible=best.feasible,
        best_action=jnp.where(known, best.action, jnp.nan),
        best_expert=jnp.where(known & schedule.on_experts, jnp.argmax(best.action), -1),
        best_cost=jnp.where(known, best.cost.value, jnp.nan),
        comparator_gap=jnp.where(best.feasible, best.gap, jnp.nan),
        min_budget=jnp.where(best.converged, best.min_budget, jnp.nan),
        regret_bound=jnp.asarray(bounds.regret, dtype=float),
        ccv_bound=jnp.asarray(bounds.ccv, dtype=float),
        status=status,
        mean_action=None if action_sum is None else action_sum.value / schedule.horizon,
        costs=costs,
        constraints=constraints,
        state=position.state if record.state else None,
        **_recordings(game, run, best, known),
    )


def _moves(game: Game, run: Run) -> Any:
    """Every round's (f, g), stacked."""
    if run.moves is not None:
        return run.moves
    return draws(game.adversary, game.key, game.schedule.horizon)


def _hindsight(game: Game, run: Run) -> Hindsight:
    domain, budget = game.problem.domain, budget_of(game.policy)
    if not game.schedule.comparator:
        unknown = jnp.full((), jnp.nan, dtype=float)
        action = jnp.asarray(domain.center, dtype=float)
        return Hindsight(action, Total.zeros(), jnp.bool(False), unknown, unknown, jnp.bool(True))
    if run.position.ledger is not None:
        return run.position.ledger.solve(budget)
    if game.hindsight is not None:
        return game.hindsight
    return best_point(game.adversary, _moves(game, run), game.schedule.horizon, budget)


def _certificate(game: Game, position: Position, best: Hindsight) -> Certificate:
    if not hasattr(game.policy, "certify"):
        return Certificate(Bounds(jnp.nan, jnp.nan), in_range=jnp.asarray(True))
    problem, ledger = game.problem, position.ledger
    cost_range, max_violation = problem.cost_range, problem.max_violation
    if ledger is not None:  # What was seen outranks what was stated.
        cost_range = (-ledger.peak_gain.max(), ledger.peak_cost.max())
        max_violation = ledger.peak_violation.max()
    evidence = Evidence(
        position.state, best.cost.value, cost_range, max_violation, ledger is not None
    )
    return game.policy.certify(problem, evidence)


def _first_that_applies(*cases: tuple[Status, jax.Array]) -> jax.Array:
    status = jnp.int8(Status.OK)
    for candidate, applies in reversed(cases):
        status = jnp.where(applies, jnp.int8(candidate), status)
    return status


def _scores(score: Score, best_cost: Total, known: jax.Array) -> Curves:
    return Curves(
        regret=jnp.where(known, score.cost.minus(best_cost), jnp.nan),
        **{name: total.value for name, total in score._asdict().items()},
    )


def _recordings(game: Game, run: Run, best: Hindsight, known: jax.Array) -> dict[str, Any]:
    recorder, record = game.schedule.recorder, game.schedule.record
    if recorder is None:
        return {}
    rounds = jnp.asarray(recorder.rounds)
    score, expert_costs, actions = recorder.read(run.snapshots)
    best_costs = Total.zeros(rounds.shape)
    if game.schedule.searches:
        each_round = values_at(_moves(game, run)[0], best.action, game.schedule.horizon)
        best_costs = best_costs.plus(jax.lax.associative_scan(jnp.add, each_round)[rounds - 1])
    elif expert_costs is not None:
        best_costs = mixture_cost(expert_costs, best.action)
    keys = game.sampling_keys(rounds - 1)
    return {
        "rounds": rounds,
        "curves": _scores(score.settled(), best_costs, known),
        "actions": actions if record.actions else None,
        "samples": jax.vmap(_sample)(keys, actions) if record.samples else None,
    }


def _sample(key: jax.Array, weights: jax.Array) -> jax.Array:
    """Invert the distribution function, so that all policies share the round's one uniform."""
    cumulative = jnp.cumsum(weights)
    point = jax.random.uniform(key, dtype=jnp.float32).astype(weights.dtype) * cumulative[-1]
    return jnp.sum(cumulative[:-1] <= point, dtype=jnp.int32)
