"""Buying impressions under a budget."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import Scalar, array_module, pytree_dataclass
from cocojax.core.validation import POSITIVE, Validated, parameter
from cocojax.geometry.box import Box
from cocojax.geometry.functions import Affine
from cocojax.numerics import noise
from cocojax.protocols import Problem

_MOST_BOUGHT = 100.0
# The greatest draw, in means: the least uniform number is 2⁻²⁴.
_TAIL = 24 * math.log(2)


@pytree_dataclass
class AdPlacement(Validated):
    """Buy x impressions, to gain w_t·x and pay p_t·x. The constraint is p_t·x ≤ `allowance`.

    It is meant to hold in the long run, so use `comparator="average"`.

    The source is Liakopoulos, Destounis, Paschos, Spyropoulos and Mertikopoulos (ICML 2019): one
    site, exponential w and p with means 11 and 10, and a budget of 300 a round. We depart from it
    in that x is at most 100, where theirs has no limit, and a draw is at most 16.6 times its mean.
    Their benchmark keeps the budget over every window of K rounds: ours are K = 1 and K = T.
    Provenance: recalled; we could read only the abstract.

    Args:
        value: The mean of w.
        price: The mean of p.
        allowance: What may be spent in a round.

    Examples:
        >>> import cocojax as cj
        >>> adversary = cj.adversaries.AdPlacement()
        >>> out = cj.simulate(cj.policies.NeelyYu2017(), adversary, comparator="average")
        >>> round(out.best_action.item())
        30
    """

    value: Scalar = parameter(11.0, POSITIVE)
    price: Scalar = parameter(10.0, POSITIVE)
    allowance: Scalar = parameter(300.0, POSITIVE)

    horizon: ClassVar[int] = 10_000

    def problem(self, horizon: int) -> Problem:
        xp, parts = array_module(self), (_TAIL * self.value, _TAIL * self.price)
        return Problem(
            Box(np.zeros(1), np.full(1, _MOST_BOUGHT)),
            horizon,
            lipschitz=xp.maximum(*parts),
            lipschitz_parts=parts,
            cost_range=(-parts[0] * _MOST_BOUGHT, 0.0),
            max_violation=xp.maximum(parts[1] * _MOST_BOUGHT - self.allowance, 0),
            smoothness=0.0,
            strong_convexity=0.0,
            slater=True,
        )

    def draw(self, key: jax.Array, index: jax.Array) -> tuple[Affine, Affine]:
        value, price = -jnp.log(noise.uniform(key, (2, 1)))
        return Affine(-self.value * value), Affine(self.price * price, -self.allowance)
