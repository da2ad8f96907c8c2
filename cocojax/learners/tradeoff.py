"""The paper's trade-off: the λ that β asks for, and the bounds that its proof then gives.

A learner enters through two constants of its small-loss bound, c·√(K·G·L*) + c·K·G.
docs/mathematics.md has the derivation.
"""

import jax
import jax.numpy as jnp

from cocojax.core.pytree import Scalar
from cocojax.numerics.safe import safe_sqrt
from cocojax.protocols import Bounds


def lyapunov_rate(beta: Scalar, budget: Scalar, horizon: int, k: Scalar, c: Scalar) -> jax.Array:
    """λ = min(T^(β−1) / (2cK), 1 / (2κ)). With no budget the first, the paper's, is the less."""
    paper_rate = jnp.exp((beta - 1) * jnp.log(float(horizon))) / (2 * c * k)
    limit = 1 / (2 * _kappa(budget, k, c))
    return jnp.where(paper_rate <= limit, paper_rate, limit)


def lyapunov_bounds(rate: Scalar, budget: Scalar, horizon: int, k: Scalar, c: Scalar) -> Bounds:
    """The bounds of a run at λ = `rate`, or NaN if λ is too large for the proof."""
    rounds = float(horizon)
    margin = 1 - rate * _kappa(budget, k, c)
    holds = margin > 0
    margin = jnp.where(holds, margin, 1.0)
    constant = 1 + c * jnp.sqrt(k * rounds) + c * k + 0.5 * c * safe_sqrt(k * budget)
    slope = c * jnp.sqrt(rate * k * rounds)
    root = (slope + jnp.sqrt(slope**2 + 4 * margin * (constant + rounds))) / (2 * margin)
    return Bounds(constant + slope**2 / (4 * margin), 2 / rate * jnp.log(root)).only_if(holds)


def _kappa(budget: Scalar, k: Scalar, c: Scalar) -> jax.Array:
    return c * k + budget + 1.5 * c * safe_sqrt(k * budget)
