"""The compiled programs that play a batch of tiles."""

import collections
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from cocojax.configuration import full_precision
from cocojax.engine.finish import finish
from cocojax.engine.game import Game, Run
from cocojax.sweeps.compiler import Options
from cocojax.sweeps.devices import TILES
from cocojax.sweeps.tiling import POLICY


class Layout(NamedTuple):
    """A tile's batch axes, the contiguous one first, and which leaves of its players vary.

    Attributes:
        mesh: The devices that share out a batch, if there are several.
    """

    axes: tuple[int, ...]
    policy_leaves: tuple[bool, ...]
    adversary_leaves: tuple[bool, ...]
    mesh: Mesh | None

    def parted(self, tile: Game) -> tuple[Any, Any]:
        """The leaves that differ between tiles, and those that all share."""
        leaves, structure = jax.tree.flatten(tile)
        varied = [*self.policy_leaves, *self.adversary_leaves, True]
        varied += [False] * len(jax.tree.leaves(tile.schedule))
        varied += [True] * len(jax.tree.leaves(tile.hindsight))
        own = [leaf if varies else None for leaf, varies in zip(leaves, varied, strict=True)]
        common = [None if varies else leaf for leaf, varies in zip(leaves, varied, strict=True)]
        return own, _Common(common, structure)


@jax.tree_util.register_pytree_node_class
class _Common:
    """The shared leaves of a tile, with None in place of the others, and its structure."""

    def __init__(self, leaves: list[Any], structure: Any) -> None:
        self.leaves, self.structure = leaves, structure

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return self.leaves, self.structure

    @classmethod
    def tree_unflatten(cls, structure: Any, leaves: Any) -> "_Common":
        return cls(list(leaves), structure)

    def joined(self, own: list[Any]) -> Game:
        pairs = zip(own, self.leaves, strict=True)
        return jax.tree.unflatten(self.structure, [b if a is None else a for a, b in pairs])


class Programs(NamedTuple):
    """Jitted functions of the two parts of a tile, which is a `Game` with seeds for its key.

    The first part, the `Run` and the results have a leading axis of tiles. `play` is the whole of
    it. The other three play it in segments. A result's next axes are policy, adversary and seed.
    """

    play: Any
    start: Any
    advance: Any
    finish: Any


@functools.cache
def programs(layout: Layout, options: Options) -> Programs:
    jit = functools.partial(jax.jit, compiler_options=dict(options))

    def play(game: Game, _: None) -> Any:
        return _variables(game, game.advance(game.start(), 0, game.schedule.full_chunks))

    def play_tiles(own: Any, common: _Common) -> Any:
        return _over_batch(play, layout, own, common)

    def start_tiles(own: Any, common: _Common) -> Run:
        return _over_batch(lambda game, _: game.start(), layout, own, common, returns_run=True)

    def advance_tiles(own: Any, common: _Common, run: Run, span: jax.Array) -> Run:
        return _over_batch(Game.advance, layout, own, common, run, *span, returns_run=True)

    def finish_tiles(own: Any, common: _Common, run: Run) -> Any:
        return _over_batch(_variables, layout, own, common, run)

    return Programs(
        jit(play_tiles), jit(start_tiles), jit(advance_tiles, donate_argnums=2), jit(finish_tiles)
    )


def _variables(game: Game, run: Run) -> dict[str, jax.Array]:
    """The outcome's arrays, under their names in a Dataset."""
    found = dict(vars(finish(game, run)))
    del found["rounds"]
    if curves := found.pop("curves"):
        found |= {f"{name}_curve": curve for name, curve in vars(curves).items()}
    return collections.OrderedDict((k, v) for k, v in found.items() if v is not None)


def _over_batch(
    function: Callable[..., Any],
    layout: Layout,
    own: Any,
    common: _Common,
    run: Run | None = None,
    *scalars: jax.Array,
    returns_run: bool = False,
) -> Any:
    """Each device plays its share of the tiles, one after another."""

    def on_one_device(tiles: Any, common: _Common, scalars: Any) -> Any:
        def one_tile(tile: Any) -> Any:
            game, run = common.joined(tile[0]), tile[1]
            found = _over_tile(lambda *a: function(*a, *scalars), layout, game, run, returns_run)
            return found if returns_run else _arranged(found, layout)

        if len(jax.tree.leaves(tiles)[0]) > 1:
            return jax.lax.map(one_tile, tiles)
        found = one_tile(jax.tree.map(lambda x: x[0], tiles))
        return jax.tree.map(lambda x: jnp.expand_dims(x, 0), found)

    mapped: Any = on_one_device
    if layout.mesh is not None:
        split, whole = PartitionSpec(TILES), PartitionSpec()
        specs: Any = {"in_specs": (split, whole, whole), "out_specs": split}
        mapped = jax.shard_map(mapped, mesh=layout.mesh, check_vma=False, **specs)
    with full_precision():
        return mapped((own, run), common, scalars)


def _over_tile(
    function: Callable[[Game, Any], Any],
    layout: Layout,
    tile: Game,
    run: Run | None,
    returns_run: bool,
) -> Any:
    # As leaves, since `vmap` would rebuild a user's class from its axes.
    policy, policy_structure = jax.tree.flatten(tile.policy)
    adversary, adversary_structure = jax.tree.flatten(tile.adversary)

    def one_run(policy: Any, adversary: Any, seed: jax.Array, best: Any, run: Run | None) -> Any:
        policy = jax.tree.unflatten(policy_structure, policy)
        adversary = jax.tree.unflatten(adversary_structure, adversary)
        return function(Game(policy, adversary, jax.random.key(seed), tile.schedule, best), run)

    def axes(batched: tuple[bool, ...]) -> list[int | None]:
        return [0 if flag else None for flag in batched]

    player_axes = [
        (axes(layout.policy_leaves), None, None),
        (None, axes(layout.adversary_leaves), None),
        (None, None, 0),
    ]
    mapped: Callable[..., Any] = one_run
    for axis in reversed(layout.axes):
        run_axes = tile.policy_axes if axis == POLICY else 0
        in_axes = (*player_axes[axis], 0, None if run is None else run_axes)
        mapped = jax.vmap(mapped, in_axes, out_axes=run_axes if returns_run else 0)
    return mapped(policy, adversary, tile.key, tile.hindsight, run)


def _arranged(outcome: Any, layout: Layout) -> Any:
    single = [axis for axis in range(3) if axis not in layout.axes]

    def arrange(leaf: jax.Array) -> jax.Array:
        return jnp.moveaxis(leaf[(None,) * len(single)], (0, 1, 2), (*single, *layout.axes))

    return jax.tree.map(arrange, outcome)
