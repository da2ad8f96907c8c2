"""The compiled programs that play a tile of runs."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from cocojax.engine.game import Game, Run
from cocojax.engine.verdict import finish
from cocojax.sweeps.compiler import Options
from cocojax.sweeps.tiling import POLICY


class Layout(NamedTuple):
    """A tile's batch axes, the contiguous one first, and which leaves of its players vary."""

    axes: tuple[int, ...]
    policy_leaves: tuple[bool, ...]
    adversary_leaves: tuple[bool, ...]


class Programs(NamedTuple):
    """Jitted functions of a tile, which is a `Game` with seeds in place of its key.

    `play` is the whole of it. The other three play it in segments, with a `Run` between them.
    An outcome's leading axes are policy, adversary and seed.
    """

    play: Any
    start: Any
    advance: Any
    finish: Any


@functools.cache
def programs(layout: Layout, options: Options) -> Programs:
    jit = functools.partial(jax.jit, compiler_options=dict(options))

    def play_tile(tile: Game) -> Any:
        def play(game: Game, _: None) -> Any:
            return finish(game, game.advance(game.start(), 0, game.schedule.full_chunks))

        return _arranged(_over_tile(play, layout, tile), layout)

    def start_tile(tile: Game) -> Run:
        return _over_tile(lambda game, _: game.start(), layout, tile, returns_run=True)

    def advance_tile(tile: Game, run: Run, first: jax.Array, last: jax.Array) -> Run:
        advance = functools.partial(Game.advance, first=first, last=last)
        return _over_tile(advance, layout, tile, run, returns_run=True)

    def finish_tile(tile: Game, run: Run) -> Any:
        return _arranged(_over_tile(finish, layout, tile, run), layout)

    return Programs(
        jit(play_tile), jit(start_tile), jit(advance_tile, donate_argnums=1), jit(finish_tile)
    )


def _over_tile(
    function: Callable[[Game, Any], Any],
    layout: Layout,
    tile: Game,
    run: Run | None = None,
    returns_run: bool = False,
) -> Any:
    def one_run(policy: Any, adversary: Any, seed: jax.Array, best: Any, run: Run | None) -> Any:
        return function(Game(policy, adversary, jax.random.key(seed), tile.schedule, best), run)

    def axes(player: Any, batched: tuple[bool, ...]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(player), [0 if b else None for b in batched])

    player_axes = [
        (axes(tile.policy, layout.policy_leaves), None, None),
        (None, axes(tile.adversary, layout.adversary_leaves), None),
        (None, None, 0),
    ]
    mapped: Callable[..., Any] = one_run
    for axis in reversed(layout.axes):
        run_axes = tile.policy_axes if axis == POLICY else 0
        in_axes = (*player_axes[axis], 0, None if run is None else run_axes)
        mapped = jax.vmap(mapped, in_axes, out_axes=run_axes if returns_run else 0)
    return mapped(tile.policy, tile.adversary, tile.key, tile.hindsight, run)


def _arranged(outcome: Any, layout: Layout) -> Any:
    single = [axis for axis in range(3) if axis not in layout.axes]

    def arrange(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf[(None,) * len(single)], (0, 1, 2), (*single, *layout.axes))

    return jax.tree.map(arrange, outcome)
