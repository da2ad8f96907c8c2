"""Routing through a grid, under a limit on the delay."""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import Scalar, array_module, pytree_dataclass
from cocojax.core.validation import POSITIVE, UNIT, Validated, count, parameter
from cocojax.geometry.functions import Affine
from cocojax.geometry.polytope import Polytope
from cocojax.identity.structure import Constant
from cocojax.numerics import noise
from cocojax.protocols import Problem

_MOTORWAY_DELAY, _LEAST_DELAY, _MOST_DELAY, _MOST_TOLL = 0.2, 0.3, 0.9, 0.9


@pytree_dataclass
class ShortestPath(Validated):
    """Send a unit of flow across a square grid, for the least toll within a limit on its delay.

    The action is the flow on each of `edges`, which lead right or down. Each seed draws an edge's
    mean delay from (0.3, 0.9), but the top and right sides are a motorway with 0.2. An edge's mean
    toll is 1.1 less its mean delay.

    The source is Sarkar, Chakrabartty, Supantha, Dey and Sinha (arXiv 2501.16919): the flow
    polytope of a measured network, with latency as the cost and a floor on bandwidth. We keep the
    domain and the linear functions. The graph, the numbers and the limit on delay are ours, so
    results here are not theirs. Provenance: recalled; we could read only the abstract.

    Args:
        limit: The delay allowed, for each edge of a path.
        variation: Each round, a toll or a delay is multiplied by a uniform factor within this of 1.
        size: The nodes along a side.

    Examples:
        >>> import cocojax as cj
        >>> adversary = cj.adversaries.ShortestPath(size=3)
        >>> out = cj.simulate(cj.policies.NeelyYu2017(), adversary, 100)
        >>> adversary.edges[:2], round(float(out.best_action[:2].sum()), 4)
        ([(0, 1), (0, 3)], 1.0)
    """

    limit: Scalar = parameter(0.4, POSITIVE)
    variation: Scalar = parameter(0.5, UNIT)
    size: int = count(4, least=2)

    horizon: ClassVar[int] = 1600

    @property
    def edges(self) -> list[tuple[int, int]]:
        """Pairs of nodes, which are numbered row by row."""
        return _edges(self.size)

    def problem(self, horizon: int) -> Problem:
        most, hops = max(_MOST_TOLL, _MOST_DELAY) * (1 + self.variation), self._hops
        return Problem(
            _flows(self.size).tree,
            horizon,
            lipschitz=most * math.sqrt(len(self.edges)),
            cost_range=(0.0, most * hops),
            max_violation=array_module(self).maximum(most - self.limit, 0) * hops,
            smoothness=0.0,
            strong_convexity=0.0,
            slater=_MOTORWAY_DELAY * (1 + self.variation) < self.limit,
        )

    def draw_once(self, key: jax.Array, horizon: int) -> jax.Array:
        starts, ends = np.transpose(self.edges)
        motorway = (ends < self.size) | (starts % self.size == self.size - 1)
        delays = _LEAST_DELAY + (_MOST_DELAY - _LEAST_DELAY) * noise.uniform(key, starts.shape)
        return jnp.where(motorway, _MOTORWAY_DELAY, delays)

    def draw(self, key: jax.Array, index: jax.Array, delays: jax.Array) -> tuple[Affine, Affine]:
        factors = 1 + self.variation * noise.symmetric(key, (2, delays.size))
        tolls = _MOST_TOLL + _MOTORWAY_DELAY - delays
        return Affine(tolls * factors[0]), Affine(delays * factors[1], -self.limit * self._hops)

    @property
    def _hops(self) -> int:
        return 2 * (self.size - 1)


def _edges(size: int) -> list[tuple[int, int]]:
    right = [(node, node + 1) for node in range(size**2) if (node + 1) % size]
    return sorted(right + [(node, node + size) for node in range(size**2 - size)])


@functools.cache
def _flows(size: int) -> Constant:
    nodes, (starts, ends) = np.eye(size**2), np.transpose(_edges(size))
    outflow = nodes[:, starts] - nodes[:, ends]
    return Constant(
        Polytope(-np.eye(len(ends)), np.zeros(len(ends)), outflow, nodes[0] - nodes[-1])
    )
