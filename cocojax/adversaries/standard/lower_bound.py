"""The instance behind Sinha and Vaze's lower bound of 2024."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import Scalar, pytree_dataclass
from cocojax.geometry.box import Box
from cocojax.geometry.functions import Affine, Custom
from cocojax.numerics import noise
from cocojax.protocols import Problem


@pytree_dataclass
class SinhaVazeLowerBound:
    """A new coordinate every round, on which no policy can avoid a CCV of order √T.

    The domain is [0, 1/√T]^T, so the horizon is also the dimension. In round t a fair coin asks
    for coordinate t to be in the lowest or the highest quarter of its range. The cost is its
    distance from the edge of that quarter. Provenance: paper.

    Examples:
        >>> import cocojax as cj
        >>> out = cj.simulate(cj.policies.Yi2023(), cj.adversaries.SinhaVazeLowerBound(), 64)
        >>> print(f"CCV {out.ccv:.1f}, which is √T/4")
        CCV 2.0, which is √T/4
    """

    horizon: ClassVar[int] = 100

    def problem(self, horizon: int) -> Problem:
        side = 1 / math.sqrt(horizon)
        return Problem(
            Box(np.zeros(horizon), np.full(horizon, side)),
            horizon,
            lipschitz=1.0,
            cost_range=(0.0, 0.75 * side),
            max_violation=0.75 * side,
            smoothness=math.inf,
            strong_convexity=0.0,
        )

    def draw_once(self, key: jax.Array, horizon: int) -> int:
        return horizon

    def draw(self, key: jax.Array, index: jax.Array, dimension: int) -> tuple[Custom, Affine]:
        sign = jnp.where(noise.uniform(key, ()) < 0.5, 1.0, -1.0)
        threshold = (0.5 - sign / 4) / math.sqrt(dimension)
        beyond = Affine(sign * jax.nn.one_hot(index, dimension), -sign * threshold)
        return Custom(_distance, beyond), beyond

    def best_action(
        self, costs: Custom, constraints: Affine, budget: Scalar
    ) -> tuple[jax.Array, jax.Array]:
        """Every coordinate at its threshold, which costs nothing and violates nothing."""
        return jnp.abs(constraints.b), jnp.zeros(())


def _distance(x: jax.Array, beyond: Affine) -> jax.Array:
    return jnp.sign(beyond(x)) * beyond(x)  # Slope 0 at the kink, as in `L1Distance`.
