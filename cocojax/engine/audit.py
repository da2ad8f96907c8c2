"""Gathering what a finished run shows, for the verdict on its bounds."""

from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp

from cocojax.certificates.evidence import Lookout, Peaks
from cocojax.certificates.premises import Pair
from cocojax.certificates.verdict import Findings, Verdict, judge
from cocojax.comparator.best_expert import ExpertLedger
from cocojax.comparator.hindsight import Hindsight
from cocojax.engine.game import Game, Run
from cocojax.engine.players import ResolvedPolicy
from cocojax.engine.watch import Log
from cocojax.protocols import Bounds, Certificate, Evidence, Problem
from cocojax.pytree import PyTree, Scalar


def audit(
    game: Game, problem: Problem, lookout: Lookout, run: Run, best: Hindsight, sound: jax.Array
) -> Verdict:
    """The verdict on a run, which is `sound` if nothing else is wrong with it."""
    position = run.position
    seen, ledger = cast(Log, position.log).seen, position.ledger
    peaks = known_peaks(problem, seen.peaks, ledger)
    comparator, budget = game.schedule.comparator, game.schedule.budget_of(game.policy)
    point = best.action[0] if comparator.moves else best.action
    if best.excess is not None:
        budget = jnp.nan if comparator.moves else best.excess
    if ledger is None and lookout.slopes and problem.watch_values:
        peaks = peaks.joined(_near_the_comparator(game, run, lookout, point))
    findings = Findings(
        peaks,
        on_experts=ledger is not None,
        best_action=point if comparator.is_on else None,
        sound=sound,
        budget=budget,
        alternative=not comparator.is_usual,
        several_constraints=game.schedule.several_constraints,
        shortfall=lookout.shortfall(seen, point, best.cost.value, game.schedule.horizon),
    )
    rounds = game.schedule.horizon
    return verdict_on(game.policy, problem, position.state, rounds, best.cost.value, findings)


def known_peaks(problem: Problem, seen: Peaks, ledger: ExpertLedger | None) -> Peaks:
    """The worse of what was stated and what was seen."""
    peaks = Peaks.stated(problem).joined(seen)
    if ledger is None:
        return peaks
    # Every value was seen, so a range that was stated too wide is harmless.
    cost, gain, violation = ledger.peak_cost, ledger.peak_gain, ledger.peak_violation
    return peaks._replace(cost=cost.max(), gain=gain.max(), violation=violation.max())


def verdict_on(
    policy: ResolvedPolicy,
    problem: Problem,
    state: PyTree,
    rounds: Scalar,
    best_cost: jax.Array,
    run: Findings,
) -> Verdict:
    """Ask the policy for its formula after so many rounds, and judge it."""
    premises, certificate = policy.premises(problem), Certificate(Bounds())
    if premises is not None:
        ranges = ranges_seen(problem, run.peaks, run.on_experts)
        evidence = Evidence(state, best_cost, *ranges, run.on_experts, rounds)
        certificate = policy.certify(problem, evidence)
    run = run._replace(in_range=certificate.in_range, refuted=run.refuted | certificate.refuted)
    return judge(premises, certificate.bounds, problem, run)


def ranges_seen(
    problem: Problem, peaks: Peaks, on_experts: bool
) -> tuple[Pair | None, Scalar | None]:
    """The `cost_range` and the `max_violation` of a run's `Evidence`."""
    known = on_experts or problem.cost_range is not None
    worst = None if peaks.violation is None else jnp.maximum(peaks.violation, 0)
    return (-peaks.gain, peaks.cost) if known else None, worst


def _near_the_comparator(game: Game, run: Run, lookout: Lookout, best: jax.Array) -> Peaks:
    """The peaks at the points, other than those played, at which a proof uses the constants.

    They are the comparator, and the point of the cover that stands in for it.
    """
    inputs = jax.lax.stop_gradient((game.adversary, run.moves, lookout, best))
    adversary, kept, lookout, best = inputs
    cover, size, horizon = lookout.premises.cover, game.schedule.chunk, game.schedule.horizon
    points = jnp.stack([best] if cover is None else [best, cover.layout.nearest(best)])
    each_point: Any = jax.vmap(lookout.peaks, (None, None, 0))

    def of_chunk(first: jax.Array) -> Peaks:
        rows: Any = partial(jax.lax.dynamic_slice_in_dim, start_index=first, slice_size=size)
        moves = jax.tree.map(rows, kept) or adversary.draws(game.key, horizon, first, size)
        found = jax.vmap(each_point, (0, 0, None), axis_size=size)(*moves, points)
        return jax.tree.map(partial(jnp.nanmax, axis=(0, 1)), found)

    # The last chunk may overlap the one before it.
    firsts = jnp.minimum(jnp.arange(0, horizon, size, dtype=jnp.int32), horizon - size)
    return jax.tree.map(partial(jnp.nanmax, axis=0), jax.lax.map(of_chunk, firsts))
