"""Gathering what a finished run shows, for the verdict on its bounds."""

from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp

from cocojax.certificates.evidence import Lookout, Peaks
from cocojax.certificates.verdict import Findings, Verdict, judge
from cocojax.comparator.hindsight import Hindsight
from cocojax.engine.game import Game, Run
from cocojax.engine.watch import Log
from cocojax.protocols import Bounds, Certificate, Evidence, Problem


def audit(
    game: Game, problem: Problem, lookout: Lookout, run: Run, best: Hindsight, sound: jax.Array
) -> Verdict:
    """The verdict on a run, which is `sound` if nothing else is wrong with it."""
    position = run.position
    seen, ledger = cast(Log, position.log).seen, position.ledger
    peaks = Peaks.stated(problem).joined(seen.peaks)
    if ledger is not None:  # Every value was seen, so a range that was stated too wide is harmless.
        peaks = peaks._replace(
            cost=ledger.peak_cost.max(),
            gain=ledger.peak_gain.max(),
            violation=ledger.peak_violation.max(),
        )
    elif lookout.slopes and problem.watch_values:
        peaks = peaks.joined(_near_the_comparator(game, run, lookout, best.action))

    premises, certificate = game.policy.premises(problem), Certificate(Bounds())
    if premises is not None:
        worst = None if peaks.violation is None else jnp.maximum(peaks.violation, 0)
        cost_range = None if problem.cost_range is ledger is None else (-peaks.gain, peaks.cost)
        evidence = Evidence(position.state, best.cost.value, cost_range, worst, ledger is not None)
        certificate = game.policy.certify(problem, evidence)
    findings = Findings(
        peaks,
        on_experts=ledger is not None,
        best_action=best.action if game.schedule.comparator else None,
        in_range=certificate.in_range,
        sound=sound,
        budget=game.schedule.budget_of(game.policy),
        shortfall=lookout.shortfall(seen, best.action, best.cost.value, problem.horizon),
    )
    return judge(premises, certificate.bounds, problem, findings)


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
