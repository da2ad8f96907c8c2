"""A run's results, with the derivatives of its scores."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from cocojax.engine.checkpoints import full_chunks, has_traced_rounds
from cocojax.engine.game import Game, Run
from cocojax.jax_internals.jaxprs import operations
from cocojax.sweeps.grid.gradients import Derivative

Variables = dict[str, jax.Array]
# Values for some of a game's leaves, by index.
_Leaves = dict[int, jax.Array]
# From the names of scores and such values, to those scores and all the run's results.
_Scores = Callable[[Sequence[str], _Leaves], tuple[Variables, Variables]]


def with_derivatives(
    game: Game, derivatives: Sequence[Derivative], results: Callable[[Game, Run], Variables]
) -> Variables:
    """Forward mode takes a pass for each number in the fields, and reverse mode for each score."""
    leaves, structure = jax.tree.flatten(game)

    def scores(names: Sequence[str], moved: _Leaves) -> tuple[Variables, Variables]:
        ours = jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)])
        draw_ahead = has_traced_rounds(list(moved.values()), game.schedule.horizon)
        found = results(ours, full_chunks(ours, draw_ahead))
        return {name: found[name] for name in names}, found

    taken = [each for each in derivatives if each.leaf is not None]
    numbers = sum(map(math.prod, {each.leaf: each.shape for each in taken}.values()))
    if not taken:
        found = scores((), {})[1]
    elif numbers <= len({each.score for each in taken}) and _allows_forward_mode(game):
        found = _forward(scores, leaves, taken)
    else:
        try:
            found = _reverse(scores, leaves, taken)
        except ValueError as error:
            if "while_loop" not in str(error):  # That loop has only forward mode.
                raise
            found = _forward(scores, leaves, taken)
    for each in derivatives:
        found[each.variable] = found.pop(each.variable, jnp.zeros(each.shape))
    return found


def _forward(
    scores: _Scores, leaves: Sequence[jax.Array], derivatives: Sequence[Derivative]
) -> Variables:
    """One pass for each field, so that one infinite derivative does not make another NaN."""
    values: Variables = {}
    for leaf in sorted({each.leaf or 0 for each in derivatives}):
        own = [each for each in derivatives if each.leaf == leaf]
        function = partial(scores, [each.score for each in own])
        jacobian, found = jax.jacfwd(function, has_aux=True)({leaf: leaves[leaf]})
        values |= {each.variable: jacobian[each.score][leaf] for each in own}
    return found | values


def _reverse(
    scores: _Scores, leaves: Sequence[jax.Array], derivatives: Sequence[Derivative]
) -> Variables:
    def score_alone(name: str, moved: _Leaves) -> tuple[jax.Array, Variables]:
        scored, found = scores([name], moved)
        return scored[name], found

    values: Variables = {}
    for score in sorted({each.score for each in derivatives}):
        own = {each.variable: each.leaf or 0 for each in derivatives if each.score == score}
        moved = {leaf: leaves[leaf] for leaf in own.values()}
        gradient, found = jax.grad(partial(score_alone, score), has_aux=True)(moved)
        values |= {variable: gradient[leaf] for variable, leaf in own.items()}
    return found | values


def _allows_forward_mode(game: Game) -> bool:
    """A user's `custom_vjp` can be differentiated only in reverse mode."""
    traces = [code.jaxpr for code in game.code if code]
    return all(trace and "custom_vjp_call" not in operations(trace) for trace in traces)
