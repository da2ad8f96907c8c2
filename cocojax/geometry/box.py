"""Axis-aligned boxes."""

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.errors import InputError
from cocojax.core.pytree import Array, array_module, is_concrete, pytree_dataclass, rebuilt
from cocojax.core.shape import Shape
from cocojax.core.validation import checked_action
from cocojax.geometry.convex_set import ConvexSet, each_point, norm, tolerance_of
from cocojax.numerics.safe import safe_norm

_BOUNDED = "A domain must be bounded: give finite limits."


@pytree_dataclass
class Box(ConvexSet):
    """The points between `lower` and `upper`.

    Args:
        lower: The least value of each coordinate. A single number stands for all. For actions
            that are matrices or pytrees, it has the same structure.
        upper: The greatest value of each coordinate, in the same form.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> cj.domains.Box(0, [1, 2]).project(jnp.array([3.0, -1.0])).tolist()
        [1.0, 0.0]
    """

    lower: Array
    upper: Array

    has_exact_extent = True

    def __post_init__(self) -> None:
        lower = checked_action("lower", self.lower, _BOUNDED)
        upper = checked_action("upper", self.upper, _BOUNDED)
        if shape := Shape.of(lower) or Shape.of(upper):
            ends = (end if _is_single(end) else shape.flatten(end) for end in (lower, upper))
            flat = Box(*ends)
            vars(self).update(lower=shape.unflatten(flat.lower), upper=shape.unflatten(flat.upper))
            return
        if lower.size != upper.size and 1 not in (lower.size, upper.size):
            raise InputError(
                f"lower has {lower.size} coordinates but upper has {upper.size}. Make them equal."
            )
        lower, upper = array_module(lower, upper).broadcast_arrays(lower, upper)
        if is_concrete((lower, upper)) and (lower > upper).any():
            at = np.argmax(lower > upper)
            raise InputError(
                f"The box is empty: in coordinate {at}, lower is {lower[at]:g} but upper is "
                f"{upper[at]:g}. Swap or correct them."
            )
        vars(self).update(lower=lower, upper=upper)

    @property
    def center(self) -> jax.Array:
        return jax.tree.map(lambda a, b: jnp.asarray((a + b) / 2, float), self.lower, self.upper)

    @property
    def diameter(self) -> jax.Array:
        if shape := self._shape:
            return self._of_vectors(shape).diameter
        return safe_norm(self.upper - self.lower)

    def project(self, x: Array) -> jax.Array:
        if shape := self._shape:
            return shape.unflatten(self._of_vectors(shape).project(shape.flatten(x)))
        return each_point(lambda x: jnp.clip(x, self.lower, self.upper), x, np.size(self.lower))

    def sample(self, key: jax.Array, count: int) -> jax.Array:
        if self._shape:
            return super().sample(key, count)
        shares = jax.random.uniform(key, (count, self.dimension))
        return shares * (self.upper - self.lower)[None] + self.lower[None]

    def support(self, direction: jax.Array) -> jax.Array:
        return jnp.sum(jnp.maximum(direction * self.lower, direction * self.upper))

    def farthest(self, point: jax.Array, order: int = 2) -> jax.Array:
        return norm(jnp.maximum(point - self.lower, self.upper - point), order)

    def excess(self, x: jax.Array) -> jax.Array:
        return jnp.max(jnp.maximum(self.lower - x, x - self.upper))

    def span(self) -> jax.Array:
        return jnp.diag(jnp.asarray(self.upper > self.lower, dtype=float))

    def _overstep(self, x: jax.Array, distance: jax.Array) -> jax.Array:
        weights = self.rounding_distance / self._tolerances()
        excess = jnp.maximum(self.lower - x, x - self.upper)
        return jnp.maximum(distance, jnp.max(excess * weights))

    def _tolerances(self) -> jax.Array:
        """For each coordinate. One that is fixed has the width of the narrowest that is not."""
        widths = jnp.asarray(self.upper - self.lower, dtype=float)
        is_fixed = widths <= 1e-14 * self.diameter
        narrowest = jnp.min(jnp.where(is_fixed, jnp.maximum(self.diameter, 1e-30), widths))
        return tolerance_of(self.center, jnp.where(is_fixed, narrowest, widths))

    def _reaches(self) -> jax.Array:
        return jnp.asarray(self.upper - self.lower, dtype=float) / 2

    def _is_valid(self) -> jax.Array:
        box = self._of_vectors(shape) if (shape := self._shape) else self
        return jnp.all(box.lower <= box.upper)

    @property
    def _shape(self) -> Shape | None:
        return Shape.of(self.lower)

    def _of_vectors(self, shape: Shape) -> "Box":
        return rebuilt(Box, lower=shape.flatten(self.lower), upper=shape.flatten(self.upper))


def _is_single(end: Array) -> bool:
    return getattr(end, "shape", None) == (1,)
