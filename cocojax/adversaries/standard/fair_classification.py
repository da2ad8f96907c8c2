"""Logistic regression whose scores may not go with a sensitive attribute."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from cocojax.core.pytree import Scalar, pytree_dataclass
from cocojax.core.validation import FINITE, NON_NEGATIVE, Validated, count, parameter
from cocojax.geometry.ball import Ball
from cocojax.geometry.functions import Affine, Logistic
from cocojax.numerics import noise
from cocojax.protocols import Problem

# Of the positive class, and then of the negative one. JAX would remember an array's precision.
_MEANS = [[2.0, 2.0], [-2.0, -2.0]]
_FACTORS = np.linalg.cholesky([[[5.0, 1.0], [1.0, 5.0]], [[10.0, 1.0], [1.0, 3.0]]]).tolist()
_RADIUS, _DEVIATIONS = 2.0, 4.0
_LONGEST = math.hypot(math.sqrt(2) * (2 + _DEVIATIONS * np.linalg.norm(_FACTORS[1], 2)), 1)


@pytree_dataclass
class FairClassification(Validated):
    """The mean logistic loss of a batch, with |cov(z, a·x)| ≤ `covariance` as two constraints.

    The features a are drawn from N((2, 2), [[5, 1], [1, 5]]) for the label +1, and from
    N((−2, −2), [[10, 1], [1, 3]]) for −1, and a last one is 1. The sensitive attribute z is
    1 with the probability that the label is +1, given the features rotated by `angle`. The
    constraints are meant to hold in the long run, so use `comparator="average"`.

    The source is the synthetic data of Zafar, Valera, Gomez Rodriguez and Gummadi (AISTATS 2017),
    who fit one sample offline. We depart from it in drawing a batch each round, with its own
    unbiased covariance, in cutting the noise off at four deviations, and in keeping x within 2 of
    zero. Provenance: the data as in the authors' code; the constraint recalled.

    Args:
        covariance: The limit on the covariance.
        angle: In radians. The smaller it is, the more z is correlated with the label.
        examples: The size of a batch.

    Examples:
        >>> import cocojax as cj
        >>> adversary = cj.adversaries.FairClassification()
        >>> out = cj.simulate(cj.policies.NeelyYu2017(), adversary, 100, comparator="average")
        >>> out.signed_violations.shape
        (2,)
    """

    covariance: Scalar = parameter(0.1, NON_NEGATIVE)
    angle: Scalar = parameter(math.pi / 4, FINITE)
    examples: int = count(10, least=2)

    horizon: ClassVar[int] = 2000

    def problem(self, horizon: int) -> Problem:
        return Problem(
            Ball(np.zeros(3), _RADIUS),
            horizon,
            lipschitz=_LONGEST,
            cost_range=(0.0, float(np.logaddexp(0, _RADIUS * _LONGEST))),
            max_violation=_RADIUS * _LONGEST,
            smoothness=_LONGEST**2 / 4,
            smoothness_parts=(_LONGEST**2 / 4, 0.0),
            strong_convexity=0.0,
            slater=self.covariance > 0,
        )

    def draw(self, key: jax.Array, index: jax.Array) -> tuple[Logistic, Affine]:
        size = self.examples
        coins = noise.uniform(key, (2, size))
        quantiles = math.erf(_DEVIATIONS / math.sqrt(2)) * noise.symmetric(key, (size, 1, 2), 1)
        group = (coins[0] < 0.5).astype(int)
        spread = jnp.sum(
            jnp.asarray(_FACTORS)[group] * math.sqrt(2) * jax.lax.erf_inv(quantiles), axis=2
        )
        points = jnp.asarray(_MEANS)[group] + spread

        cosine, sine, (u, v) = jnp.cos(self.angle), jnp.sin(self.angle), points.T
        turned = cosine * u + sine * v, cosine * v - sine * u
        odds = _log_density(0, *turned) - _log_density(1, *turned)
        z = (coins[1] < jax.nn.sigmoid(odds)).astype(float)

        features = jnp.concatenate([points, jnp.ones((size, 1))], axis=1)
        slope = jnp.sum((z - z.mean())[:, None] * features, axis=0) / (size - 1)
        limits = Affine(jnp.stack([slope, -slope]), -self.covariance * jnp.ones(2))
        return Logistic(features, 1 - 2 * group.astype(float), 1 / size), limits


def _log_density(group: int, u: jax.Array, v: jax.Array) -> jax.Array:
    """Up to a constant that the two classes share."""
    ((a, _), (b, c)), mean = _FACTORS[group], _MEANS[group]
    first = (u - mean[0]) / a
    return -(first**2 + ((v - mean[1] - b * first) / c) ** 2) / 2 - math.log(a * c)
