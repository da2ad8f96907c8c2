"""Learning a matrix of low rank from a few entries a round."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from cocojax.core.errors import InputError
from cocojax.core.pytree import Arrays, pytree_dataclass
from cocojax.core.validation import Validated, count
from cocojax.geometry.functions import Affine, Custom
from cocojax.geometry.nuclear_ball import NuclearBall
from cocojax.numerics import noise
from cocojax.numerics.linear_algebra import singular_values
from cocojax.protocols import Problem

_RADIUS = 5.0


@pytree_dataclass
class MatrixCompletion(Validated):
    """½·Σ (X_ij − M_ij)² over some entries drawn anew each round, under ⟨G_t, X⟩ ≤ 0.

    X has a nuclear norm of at most 5, M has one of 1, and G is uniform on (−1, 1). Over many rounds
    only X = 0 meets every constraint, so use `comparator="average"`.

    The source is Lee, Ho-Nguyen and Lee (arXiv 2305.01333), with 50 × 50 matrices and 100 entries a
    round. We depart from it in the smaller default sizes, and in how M is drawn: each seed's is
    the product of two uniform factors, scaled. Provenance: recalled.

    Args:
        rows: The number of rows of the matrix.
        columns: The number of its columns.
        rank: The rank of M.
        observed: How many distinct entries a round shows.

    Examples:
        >>> import cocojax as cj
        >>> adversary = cj.adversaries.MatrixCompletion(rows=3, columns=4, observed=2)
        >>> out = cj.simulate(cj.policies.NeelyYu2017(), adversary, 100, comparator="average")
        >>> out.best_action.shape
        (3, 4)
    """

    rows: int = count(10)
    columns: int = count(10)
    rank: int = count(2)
    observed: int = count(10)

    horizon: ClassVar[int] = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.observed > self.rows * self.columns or self.rank > min(self.rows, self.columns):
            raise InputError(
                f"A {self.rows} × {self.columns} matrix cannot have rank {self.rank} and show "
                f"{self.observed} entries. Lower rank or observed."
            )

    def problem(self, horizon: int) -> Problem:
        parts = (_RADIUS + 1, math.sqrt(self.rows * self.columns))
        return Problem(
            NuclearBall((self.rows, self.columns), _RADIUS),
            horizon,
            lipschitz=max(parts),
            lipschitz_parts=parts,
            cost_range=(0.0, parts[0] ** 2 / 2),
            max_violation=_RADIUS * parts[1],
            smoothness=1.0,
            smoothness_parts=(1.0, 0.0),
            strong_convexity=0.0,
        )

    def draw_once(self, key: jax.Array, horizon: int) -> jax.Array:
        left = noise.symmetric(key, (self.rows, 1, self.rank))
        matrix = jnp.sum(left * noise.symmetric(key, (1, self.columns, self.rank), 1), axis=2)
        return matrix / singular_values(matrix).sum()

    def draw(self, key: jax.Array, index: jax.Array, matrix: jax.Array) -> tuple[Custom, Affine]:
        places = noise.shuffled(key, jnp.arange(self.observed, dtype=jnp.int32), matrix.size)
        cost = Custom(_squared_error, (places, matrix.ravel()[places]))
        return cost, Affine(noise.symmetric(key, matrix.shape, stream=1))


def _squared_error(x: jax.Array, shown: Arrays) -> jax.Array:
    places, values = shown
    return jnp.sum((x.ravel()[places] - values) ** 2) / 2
