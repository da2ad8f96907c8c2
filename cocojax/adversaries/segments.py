"""Adversaries that are constant over segments of rounds, and valid for any real parameters.

Every parameter is an angle. Unlike a sigmoid, a sine reaches both ends of its range and does not
saturate there, so a search can try an extreme and leave it again.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.errors import InputError
from cocojax.core.pytree import Array, PyTree, pytree_dataclass
from cocojax.core.validation import Validated, checked_array, count
from cocojax.numerics.safe import safe_norm


class Timetable(NamedTuple):
    """The time at which each segment ends, and values with a leading axis of segments."""

    ends: jax.Array
    values: Any

    def at(self, index: jax.Array) -> Any:
        """A round's values. One in which a segment ends mixes two, so the ends have gradients."""
        start, last = index.astype(float), self.ends.size - 1
        segment = jnp.sum(self.ends[:last] <= start, dtype=jnp.int32)
        overrun = start + 1 - self.ends[segment]
        share, following = jnp.where(overrun >= 0, overrun, 0), jnp.minimum(segment + 1, last)
        return jax.tree.map(lambda v: v[segment] + share * (v[following] - v[segment]), self.values)


@pytree_dataclass
class Segmented(Validated):
    """Base of the parametric adversaries. Angles that are not given are fixed random ones.

    Args:
        segments: How many there are.
        length_angles: One for each segment. Its length goes as 1.001 + sin of that.
    """

    _: dataclasses.KW_ONLY
    segments: int = count(20)
    length_angles: Array | None = None

    horizon: ClassVar[int] = 2000
    # Tells a search that it need not solve for the comparator to know this.
    always_feasible: ClassVar[bool] = True

    def _fill(self, **shapes: tuple[int, ...]) -> None:
        """Check, or draw, the arrays of these names and shapes."""
        generator = np.random.RandomState(0)  # Its stream is the same in every version of NumPy.
        for name, shape in {"length_angles": (self.segments,), **shapes}.items():
            drawn, given = generator.uniform(-1, 1, shape), getattr(self, name)
            angles = checked_array(name, drawn if given is None else given)
            if angles.shape != shape:
                raise InputError(
                    f"{name} has shape {angles.shape}, but these sizes need {shape}. "
                    "Pass the matching sizes, such as segments=...."
                )
            vars(self)[name] = angles

    def _timetable(self, horizon: int, values: PyTree) -> Timetable:
        least, weights = min(1, horizon / self.segments), 0.0005 + to_unit(self.length_angles)
        lengths = least + (horizon - least * self.segments) * weights / jnp.sum(weights)
        return Timetable(jnp.cumsum(lengths), values)


def to_unit(angles: Array | None) -> jax.Array:
    """(1 + sin θ)/2, in [0, 1]."""
    return (1 + jnp.sin(cast(Array, angles))) / 2


def to_ball(angles: Any) -> jax.Array:
    """Each vector θ along the last axis, scaled to the length sin |θ|."""
    return angles * jnp.sinc(safe_norm(angles) / jnp.pi)[..., None]
