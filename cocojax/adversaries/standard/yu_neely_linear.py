"""Yu and Neely's linear problem."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import pytree_dataclass
from cocojax.core.validation import Validated, count
from cocojax.geometry.box import Box
from cocojax.geometry.functions import Affine
from cocojax.numerics import noise
from cocojax.protocols import Problem

# The stretches of 5000 rounds, ends included, in which the costs' drift is negative.
_FALLING = ((0, 1500), (2000, 3500), (4000, 5000))


class _Run(NamedTuple):
    constraint: Affine
    shuffle_key: jax.Array
    horizon: int


@pytree_dataclass
class YuNeelyLinear(Validated):
    """Linear costs on [−1, 1]^d, under fixed constraints A·x ≤ b that each seed draws once.

    A is uniform on (0, 1) and b on (0, 2). Each coordinate of round t's cost vector is the sum of
    U(−t^0.1, t^0.1), a drift, and a sign (−1)^p(t) for a random permutation p. The drift is
    U(−1, 0) in rounds 1–1500, 2000–3500 and 4000–5000, else U(0, 1); those stretches scale with
    the horizon. Provenance: second-hand.

    Args:
        dimension: d.
        constraints: The number of constraints.

    Examples:
        >>> import cocojax as cj
        >>> problem = cj.adversaries.YuNeelyLinear().problem(5000)
        >>> problem.fixed_constraints, round(problem.lipschitz, 2)
        (True, 6.14)
    """

    dimension: int = count(2)
    constraints: int = count(3)

    horizon: ClassVar[int] = 5000

    def problem(self, horizon: int) -> Problem:
        largest = horizon**0.1 + 2
        return Problem(
            Box(-np.ones(self.dimension), np.ones(self.dimension)),
            horizon,
            lipschitz=largest * math.sqrt(self.dimension),
            cost_range=(-largest * self.dimension, largest * self.dimension),
            max_violation=float(self.dimension),
            smoothness=0.0,
            strong_convexity=0.0,
            fixed_constraints=True,
            slater=True,
        )

    def draw_once(self, key: jax.Array, horizon: int) -> _Run:
        a = noise.uniform(key, (self.constraints, self.dimension))
        b = 2 * noise.uniform(key, (self.constraints,), stream=1)
        return _Run(Affine(a, -b), jax.random.fold_in(key, 0), horizon)

    def draw(self, key: jax.Array, index: jax.Array, run: _Run) -> tuple[Affine, Affine]:
        t, shape = index + 1, (self.dimension,)
        falling = jnp.asarray(False)
        for first, last in _FALLING:
            falling |= (t >= -(-first * run.horizon // 5000)) & (t <= last * run.horizon // 5000)
        drift = noise.uniform(key, shape, stream=1) - falling
        odd = noise.shuffled(run.shuffle_key, index, run.horizon) % 2 == 0  # p counts from 1.
        growing = t.astype(float) ** 0.1 * noise.symmetric(key, shape)
        return Affine(growing + drift + jnp.where(odd, -1, 1)), run.constraint
