"""Calls to all that a run may use of a user's players. Their traces are the run's identity.

A new capability that is used inside a compiled program must be called here too.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.comparator.best_expert import ExpertLedger
from cocojax.configuration import library_settings
from cocojax.engine.audit import known_peaks, ranges_seen
from cocojax.engine.game import Game
from cocojax.engine.players import ResolvedAdversary, ResolvedPolicy
from cocojax.engine.schedule import Schedule
from cocojax.geometry.convex_set import as_convex_set
from cocojax.geometry.users_code import domain_methods, function_methods, unless_it_fails
from cocojax.identity.code import Code, code_of
from cocojax.protocols import Evidence, KnowsBestAction, Move, Problem
from cocojax.protocols.capabilities import Splits
from cocojax.pytree import PyTree

# As an argument, its value is unknown to the trace, and so is whatever is made from it.
_UNKNOWN = np.int32(0)


def identified(
    policy: ResolvedPolicy, adversary: ResolvedAdversary, key: jax.Array, schedule: Schedule
) -> Game:
    """Their game, with the code that they have at this moment."""
    game = Game(policy, adversary, key, schedule, (None, None))
    theirs = adversary_code(adversary, schedule.horizon, schedule.rescale)
    ours = None
    if not policy.is_built_in or schedule.record.trace:
        ours = code_of(_policy_methods, game, _UNKNOWN)
    return dataclasses.replace(game, code=(theirs, ours))


def adversary_code(adversary: ResolvedAdversary, horizon: int, rescale: bool) -> Code | None:
    """That of its own methods, its domain's and its functions'. None if all are built in."""
    if adversary.is_built_in:
        return None
    return code_of(_adversary_methods, adversary, _UNKNOWN, horizon=horizon, rescale=rescale)


@library_settings()
def round_methods(policy: ResolvedPolicy, problem: Problem, move: Move) -> tuple[PyTree, PyTree]:
    """The policy's first state, and all that it gives in a round."""
    policy = _unspread(policy)
    state = policy.init(problem)
    stated = policy.budget, policy.premises(problem)
    return state, (policy.act(state), policy.update(state, *move), stated)


@library_settings()
def _policy_methods(game: Game, unknown: jax.Array) -> PyTree:
    policy, problem, schedule = game.policy, game.problem, game.schedule
    if policy.is_built_in:
        return schedule.record.traced(_unspread(policy).init(problem), policy.name)
    move = jax.tree.map(
        lambda leaf: jnp.full_like(leaf, unknown), game.adversary.blank_move(problem)
    )
    state, played = round_methods(policy, problem, move)
    certificate = None
    if policy.premises(problem) is not None:
        ledger = ExpertLedger.start(problem.domain.center.size) if schedule.on_experts else None
        peaks = known_peaks(problem, game.watch(problem).start(*move).seen.peaks, ledger)
        seen = *ranges_seen(problem, peaks, schedule.on_experts), schedule.on_experts
        evidence = Evidence(state, unknown.astype(float), *seen, schedule.horizon)
        certificate = policy.certify(problem, evidence)
    return state, played, certificate, schedule.record.traced(state, policy.name)


@library_settings()
def _adversary_methods(
    adversary: ResolvedAdversary, unknown: jax.Array, horizon: int, rescale: bool
) -> PyTree:
    key = jax.random.key(unknown)
    problem = adversary.problem(horizon, rescale)
    domain, zero = as_convex_set(problem.domain), unknown.astype(float)
    x, move = jnp.full(domain.dimension, zero), adversary.draw(key, unknown, horizon)
    memories = None
    if (responder := adversary.responder) is not None:
        first = adversary.first_memory(adversary.completed(problem, key))
        second, *move = responder.respond(first, move, x)
        memories = first, second
    best = None
    if KnowsBestAction in adversary.capabilities:
        solver: Any = adversary.given
        moves = jax.tree.map(lambda leaf: jax.lax.broadcast(jnp.asarray(leaf), [horizon]), move)
        best = unless_it_fails(solver.best_action, *moves, zero)
    functions = [function_methods(function, domain, x) for function in move]
    return problem, domain_methods(domain, x), move, memories, functions, best


def _unspread(policy: ResolvedPolicy) -> ResolvedPolicy:
    """Which devices it is spread over changes nothing that it computes."""
    return dataclasses.replace(policy, capabilities=policy.capabilities - {Splits})
