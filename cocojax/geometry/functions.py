"""Function families: callable pytrees, so that they can be stacked, scanned and differentiated.

In the distances and the affine families, a leading axis of m on the arrays gives m constraints.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Array, PyTree, Scalar, array_module, pytree_dataclass, static
from cocojax.core.validation import NON_NEGATIVE, limited
from cocojax.geometry.constants import Constants, constants_of, has_exact_constants
from cocojax.geometry.convex_set import ConvexSet, norm, over_rows
from cocojax.geometry.points import Where, aligned, coordinate_sum
from cocojax.identity.sealed import Sealed
from cocojax.numerics.linear_algebra import singular_values
from cocojax.numerics.safe import largest, safe_norm
from cocojax.protocols import Function


class Family:
    """Base of the built-in families. The first field's last axis runs over the coordinates."""

    # They can be called on `Points`, which is how a cover is evaluated quickly.
    takes_points: ClassVar[bool] = True
    # Whether it is a sum of terms that each depend on one coordinate.
    separable: ClassVar[bool] = False
    # Whether `constants` are attained, on a domain that `has_exact_extent`.
    exact_constants: ClassVar[bool] = False

    def __call__(self, x: Where) -> jax.Array:
        raise NotImplementedError

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, list | tuple):  # As a pytree, a list would be many leaves.
                vars(self)[name] = array_module(value).asarray(value, dtype=float)


@pytree_dataclass
class Affine(Family):
    """a·x + b.

    Args:
        a: Of shape (d,), or (m, d) for m constraints.
        b: A number, or one for each row of `a`.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> h = cj.functions.Affine([1.0, 2.0], 0.5)
        >>> round(float(h(jnp.array([1.0, 1.0]))), 4)
        3.5
    """

    a: Array
    b: Array | Scalar = 0.0

    separable: ClassVar[bool] = True
    exact_constants: ClassVar[bool] = True

    def __call__(self, x: Where) -> jax.Array:
        return coordinate_sum(operator.mul, self.a, x) + aligned(self.b, x)

    def constants(self, domain: ConvexSet) -> Constants:
        slope = safe_norm(self.a)
        low = self.b - over_rows(domain.support, -self.a)
        high = self.b + over_rows(domain.support, self.a)
        return Constants(slope, 0.0, low, high, self_bounding=(slope == 0) & (low >= 0))


@pytree_dataclass
class SquaredHinge(Family):
    """max(0, a·x + b)²: the smooth form of the constraint a·x + b ≤ 0.

    Args:
        a: Of shape (d,), or (m, d) for m constraints.
        b: A number, or one for each row of `a`.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> h = cj.functions.SquaredHinge([1.0, 2.0], -1.0)
        >>> round(float(h(jnp.array([1.0, 1.0]))), 4)
        4.0
    """

    a: Array
    b: Array | Scalar = 0.0

    exact_constants: ClassVar[bool] = True

    def __call__(self, x: Where) -> jax.Array:
        return jax.nn.relu(Affine(self.a, self.b)(x)) ** 2

    def constants(self, domain: ConvexSet) -> Constants:
        slope, _, low, high, *_ = Affine(self.a, self.b).constants(domain)
        low, high = jax.nn.relu(low), jax.nn.relu(high)
        return Constants(2 * slope * high, 2 * slope**2, low**2, high**2, self_bounding=True)


@pytree_dataclass
class _Distance(Family):
    center: Array
    weight: Array | Scalar = limited(NON_NEGATIVE, default=1.0)
    offset: Array | Scalar = 0.0

    separable: ClassVar[bool] = True
    exact_constants: ClassVar[bool] = True

    def _gap(self, domain: ConvexSet) -> jax.Array:
        """From the centre to the domain. Unless it is 0, the least value is above the offset."""
        return jax.nn.relu(over_rows(domain.distance_outside, self.center))


@pytree_dataclass
class SquaredDistance(_Distance):
    """weight·|x − center|² + offset. With a negative offset, the constraint is a ball.

    Args:
        center: Of shape (d,), or (m, d) for m constraints.
        weight: At least 0: a number, or one for each row of `center`.
        offset: A number, or one for each row.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> h = cj.functions.SquaredDistance([0.0, 0.0], offset=-1.0)
        >>> round(float(h(jnp.array([3.0, 4.0]))), 4)
        24.0
    """

    def __call__(self, x: Where) -> jax.Array:
        distance = coordinate_sum(lambda c, x: (x - c) ** 2, self.center, x)
        return aligned(self.weight, x) * distance + aligned(self.offset, x)

    def constants(self, domain: ConvexSet) -> Constants:
        far = over_rows(domain.farthest, self.center)
        high = self.weight * far**2 + self.offset
        bend = 2 * self.weight
        return Constants(bend * far, bend, self.offset, high, self.offset >= 0, bend)

    def least(self, domain: ConvexSet) -> jax.Array:
        return self.weight * self._gap(domain) ** 2 + self.offset


@pytree_dataclass
class L1Distance(_Distance):
    """weight·Σ|x_i − center_i| + offset. It is not smooth.

    Args:
        center: Of shape (d,), or (m, d) for m constraints.
        weight: At least 0: a number, or one for each row of `center`.
        offset: A number, or one for each row.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> h = cj.functions.L1Distance([0.0, 0.0], weight=0.5)
        >>> round(float(h(jnp.array([3.0, -4.0]))), 4)
        3.5
    """

    def __call__(self, x: Where) -> jax.Array:
        # Unlike abs, this has slope 0 at the kink, so a minimiser is a resting point.
        distance = coordinate_sum(lambda c, x: jnp.sign(x - c) * (x - c), self.center, x)
        return aligned(self.weight, x) * distance + aligned(self.offset, x)

    def constants(self, domain: ConvexSet) -> Constants:
        high = self.weight * over_rows(partial(domain.farthest, order=1), self.center) + self.offset
        lipschitz = self.weight * domain.dimension**0.5
        return Constants(lipschitz, math.inf, self.offset, high, self_bounding=False)

    def least(self, domain: ConvexSet) -> jax.Array:
        return self.weight * self._gap(domain) + self.offset


@pytree_dataclass
class LeastSquares(Family):
    """weight·|a·x − y|².

    Args:
        a: The features of k examples, of shape (k, d), or (d,) for one.
        y: Their targets.
        weight: At least 0.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> h = cj.functions.LeastSquares([[1.0, 0.0], [1.0, 1.0]], [0.0, 5.0])
        >>> round(float(h(jnp.array([1.0, 1.0]))), 4)
        5.0
    """

    a: Array
    y: Array | Scalar
    weight: Array | Scalar = limited(NON_NEGATIVE, default=0.5)

    def __call__(self, x: Where) -> jax.Array:
        return _sum_examples(Affine(self.a, -self.y)(x) ** 2, self.a) * self.weight

    def constants(self, domain: ConvexSet) -> Constants:
        _, _, low, high, *_ = Affine(self.a, -self.y).constants(domain)
        stretch, at_center = _spectral_norm(self.a), Affine(self.a, -self.y)(domain.center)
        # Two bounds on the residual: row by row, and through the ball around the domain.
        residual = jnp.minimum(
            norm(jnp.ravel(jnp.maximum(-low, high)), 2),
            norm(jnp.ravel(at_center), 2) + stretch * domain.farthest(domain.center),
        )
        scale = 2 * self.weight * stretch
        high, bend = self.weight * residual**2, 2 * self.weight * _least_stretch(self.a) ** 2
        return Constants(scale * residual, scale * stretch, 0.0, high, True, bend)


@pytree_dataclass
class Logistic(Family):
    """weight·Σ ln(1 + exp(−y·a·x)).

    Args:
        a: The features of k examples, of shape (k, d), or (d,) for one.
        y: Their labels, each +1 or −1.
        weight: At least 0.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> h = cj.functions.Logistic([1.0, -1.0], y=-1.0)
        >>> round(float(h(jnp.array([1.0, 1.0]))), 4)
        0.6931
    """

    a: Array
    y: Array | Scalar = limited(None, default=1.0)
    weight: Array | Scalar = limited(NON_NEGATIVE, default=1.0)

    def __call__(self, x: Where) -> jax.Array:
        return _sum_examples(jax.nn.softplus(self._errors()(x)), self.a) * self.weight

    def constants(self, domain: ConvexSet) -> Constants:
        errors = self._errors()
        slope, _, low, high, *_ = errors.constants(domain)
        terms = (slope * jax.nn.sigmoid(high), jax.nn.softplus(low), jax.nn.softplus(high))
        lipschitz, low, high = (self.weight * jnp.sum(term) for term in terms)
        smoothness = self.weight * _spectral_norm(errors.a) ** 2 / 4
        return Constants(lipschitz, smoothness, low, high, True)

    def _errors(self) -> Affine:
        labels = jnp.broadcast_to(self.y, self.a.shape[:-1])
        return Affine(-labels[..., None] * self.a)


@pytree_dataclass
class Custom:
    """fn(x, data), for any convex JAX function. Its gradients are automatic.

    Its constants are not known, so give them to the adversary where a policy needs them.

    Args:
        fn: It returns a number, or m of them for m constraints. A new one recompiles.
        data: A pytree that holds whatever varies from round to round.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> h = cj.functions.Custom(lambda x, scale: scale * jnp.max(x), 2.0)
        >>> round(float(h(jnp.array([1.0, 3.0]))), 4)
        6.0
    """

    fn: Callable[[jax.Array, Any], jax.Array] = static()
    data: Any = None

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.asarray(self.fn(x, self.data), dtype=float)


@pytree_dataclass
class Several:
    """Constraints of different families, side by side."""

    parts: tuple[Function, ...]

    @property
    def exact_constants(self) -> bool:
        return all(map(has_exact_constants, self.parts))

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.ravel(part(x)) for part in self.parts])

    def constants(self, domain: ConvexSet) -> Constants | None:
        known = [found for part in self.parts if (found := constants_of(part, domain))]
        if len(known) < len(self.parts):
            return None
        return jax.tree.map(lambda *bounds: jnp.stack(bounds), *map(Constants.reduced, known))


def violation(g: Function, x: jax.Array) -> jax.Array:
    """max(0, max_i g_i(x)), with slope 0 where the constraint just holds.

    Args:
        g: A constraint, or several.
        x: A point.

    Examples:
        >>> import cocojax as cj
        >>> import jax.numpy as jnp
        >>> g = cj.functions.Affine([[1.0], [-1.0]], [-0.5, 0.0])  # 0 ≤ x ≤ 0.5
        >>> [float(cj.violation(g, jnp.array([x]))) for x in (-1.0, 0.25, 0.75)]
        [1.0, 0.0, 0.25]
    """
    return jax.nn.relu(worst_of(g, x))


def worst_of(g: Function, x: jax.Array) -> jax.Array:
    """max_i g_i(x)."""
    values = jnp.asarray(g(x), dtype=float)
    return largest(values.ravel()) if values.ndim else values


def is_opaque(functions: PyTree) -> bool:
    """Whether any of them is a user's own, and so must be called on one point at a time."""
    nodes = jax.tree.leaves(functions, is_leaf=lambda node: isinstance(node, Custom | Sealed))
    return any(isinstance(node, Custom | Sealed) for node in nodes)


def is_smooth(function: Function) -> bool:
    """Whether it is known to have no kinks."""
    return isinstance(function, Family) and not isinstance(function, L1Distance)


def _sum_examples(values: jax.Array, a: Array) -> jax.Array:
    return jnp.sum(values, axis=0) if a.ndim > 1 else values


def _least_stretch(a: Array) -> Scalar:
    rows = jnp.atleast_2d(a)
    return singular_values(rows).min() if rows.shape[0] >= rows.shape[1] else 0.0


def _spectral_norm(a: Array) -> jax.Array:
    return safe_norm(a) if a.ndim == 1 else singular_values(jnp.asarray(a)).max()
