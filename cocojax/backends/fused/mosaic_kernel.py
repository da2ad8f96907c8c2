"""The Pallas kernel that scans a step over 32-bit words, for a block of runs at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# The threads of a block in Mosaic GPU.
LANES = 128

# Each is a vector over the lanes.
Words = list[jax.Array]
WordStep = Callable[[Words, Words], tuple[Words, Words]]


def scan_words(
    step: WordStep, held: jax.Array, drawn: jax.Array, interpret: bool
) -> tuple[jax.Array, jax.Array]:
    """From (*batch, words) and (*batch, rounds, words), what is then held and what was emitted.

    The batch axes broadcast. The longest fills the lanes, and the others choose the block. Draws
    that are the same along an axis are stored once.
    """
    if held.ndim == 1:
        held, emitted = scan_words(step, held[None], drawn[None], interpret)
        return held[0], emitted[0]
    batch = np.broadcast_shapes(held.shape[:-1], drawn.shape[:-2])
    axis, runs = int(np.argmax(batch)), max(batch)

    def in_lanes(words: jax.Array) -> jax.Array:
        padding = [(0, 0)] * (words.ndim - 1) + [(0, -runs % LANES)]
        return jnp.pad(jnp.moveaxis(words, axis, -1), padding)

    held = in_lanes(jnp.broadcast_to(held, (*batch, held.shape[-1])))
    drawn = in_lanes(drawn) if drawn.shape[axis] > 1 else jnp.moveaxis(drawn, axis, -1)
    held, emitted = (
        jnp.moveaxis(x[..., :runs], -1, axis) for x in _launch(step, held, drawn, interpret)
    )
    return held, emitted


def _launch(step: WordStep, held: jax.Array, drawn: jax.Array, interpret: bool) -> Any:
    from jax.experimental import pallas as pl  # Slow to import.

    *blocks, rounds, drawn_words, drawn_lanes = drawn.shape
    *others, held_words, runs = held.shape
    word = jax.ShapeDtypeStruct((LANES,), jnp.int32)
    emitted_words = len(jax.eval_shape(step, [word] * held_words, [word] * drawn_words)[1])
    shapes = held.shape, (*others, rounds, emitted_words, runs)
    outputs = [jax.ShapeDtypeStruct(shape, jnp.int32) for shape in shapes]
    grid = (*others, runs // LANES)
    names = tuple(f"block_{axis}" for axis in range(len(grid)))

    def kernel(before: Any, draws: Any, after: Any, emitted: Any) -> None:
        *own, part = (
            map(pl.program_id, range(len(grid))) if interpret else map(lax.axis_index, names)
        )
        source = [index if size > 1 else 0 for index, size in zip(own, blocks, strict=True)]
        lanes = pl.ds(part * LANES, LANES)
        read = lanes if drawn_lanes > 1 else 0

        start = [before[*own, i, lanes] for i in range(held_words)]
        # Mosaic lays a constant out differently, and a loop's values must keep their layout.
        zero = start[0] & 0

        def play(t: jax.Array, words: Words) -> Words:
            given = [
                jnp.broadcast_to(draws[*source, t, i, read], (LANES,)) for i in range(drawn_words)
            ]
            words, results = step(words, given)
            for i, result in enumerate(results):
                emitted[*own, t, i, lanes] = result
            return [word | zero for word in words]

        for i, last in enumerate(lax.fori_loop(0, rounds, play, start)):
            after[*own, i, lanes] = last

    if interpret:
        return pl.pallas_call(kernel, outputs, grid=grid, interpret=True)(held, drawn)
    from jax.experimental.pallas import mosaic_gpu

    # The default infers every value's layout, which takes minutes for a step of this length.
    options = mosaic_gpu.CompilerParams(lowering_semantics=mosaic_gpu.LoweringSemantics.Lane)
    launch = mosaic_gpu.kernel(
        kernel, out_type=outputs, grid=grid, grid_names=names, compiler_params=options
    )
    return launch(held, drawn)
