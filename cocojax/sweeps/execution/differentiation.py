"""A run's results, with the derivatives of its scores."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from cocojax.engine.checkpoints import full_chunks, has_traced_rounds
from cocojax.engine.game import Game, Run
from cocojax.jax_internals.jaxprs import operations
from cocojax.sweeps.grid.gradients import Slope

Variables = dict[str, jax.Array]
# Values for some of a game's leaves, by their places.
_Leaves = dict[int, jax.Array]
# From those to one or more scores, and all the run's results.
_Scores = Callable[[Sequence[str], _Leaves], tuple[Variables, Variables]]


def with_slopes(
    game: Game, slopes: Sequence[Slope], results: Callable[[Game, Run], Variables]
) -> Variables:
    """Forward mode takes a pass for each number in the fields, and reverse mode for each score."""
    leaves, structure = jax.tree.flatten(game)

    def scores(names: Sequence[str], moved: _Leaves) -> tuple[Variables, Variables]:
        ours = jax.tree.unflatten(structure, [moved.get(i, x) for i, x in enumerate(leaves)])
        draw_ahead = has_traced_rounds(list(moved.values()), game.schedule.horizon)
        found = results(ours, full_chunks(ours, draw_ahead))
        return {name: found[name] for name in names}, found

    taken = [slope for slope in slopes if slope.leaf is not None]
    numbers = sum(map(math.prod, {slope.leaf: slope.shape for slope in taken}.values()))
    if not taken:
        found = scores((), {})[1]
    elif numbers <= len({slope.score for slope in taken}) and _allows_forward_mode(game):
        found = _forward(scores, leaves, taken)
    else:
        try:
            found = _reverse(scores, leaves, taken)
        except ValueError as error:
            if "while_loop" not in str(error):  # JAX can take such a loop only forwards.
                raise
            found = _forward(scores, leaves, taken)
    for slope in slopes:
        found[slope.variable] = found.pop(slope.variable, jnp.zeros(slope.shape))
    return found


def _forward(scores: _Scores, leaves: Sequence[jax.Array], slopes: Sequence[Slope]) -> Variables:
    """Each field by itself, so that an infinite slope by one does not make another's NaN."""
    derivatives: Variables = {}
    for leaf in sorted({slope.leaf or 0 for slope in slopes}):
        own = [slope for slope in slopes if slope.leaf == leaf]
        function = partial(scores, [slope.score for slope in own])
        jacobian, found = jax.jacfwd(function, has_aux=True)({leaf: leaves[leaf]})
        derivatives |= {slope.variable: jacobian[slope.score][leaf] for slope in own}
    return found | derivatives


def _reverse(scores: _Scores, leaves: Sequence[jax.Array], slopes: Sequence[Slope]) -> Variables:
    def score_alone(name: str, moved: _Leaves) -> tuple[jax.Array, Variables]:
        values, found = scores([name], moved)
        return values[name], found

    derivatives: Variables = {}
    for score in sorted({slope.score for slope in slopes}):
        own = {slope.variable: slope.leaf or 0 for slope in slopes if slope.score == score}
        moved = {leaf: leaves[leaf] for leaf in own.values()}
        gradient, found = jax.grad(partial(score_alone, score), has_aux=True)(moved)
        derivatives |= {variable: gradient[leaf] for variable, leaf in own.items()}
    return found | derivatives


def _allows_forward_mode(game: Game) -> bool:
    """A user's `custom_vjp` has no other derivative than its reverse one."""
    traces = [code.jaxpr for code in game.code if code]
    return all(trace and "custom_vjp_call" not in operations(trace) for trace in traces)
