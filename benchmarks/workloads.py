"""The workloads, all in float32."""

import math
from typing import NamedTuple

import numpy as np

EXPERTS = 20
# The scales that keep `PlantedSmooth`'s costs and violations within 1.
SMOOTH_WEIGHT, SMOOTH_SLOPE = 1 / 2.0**2, 1 / 1.3


class Workload(NamedTuple):
    """`instances` problems, or seeds of a generated one, by every value of β.

    Attributes:
        kind: "experts", "cover", "smooth", "solver", or "gradient" for the CCV's on experts.
        width: The updates in one round of one run: experts, cover points or coordinates.
    """

    kind: str
    horizon: int
    instances: int
    betas: np.ndarray
    width: int = EXPERTS
    generated: bool = False
    custom: bool = False

    @property
    def updates(self) -> int:
        return self.instances * len(self.betas) * self.horizon * self.width

    def rates(self) -> np.ndarray:
        """Algorithm 1's λ at each β, on `width` experts."""
        return np.float32(self.horizon ** (self.betas - 1) / (20 * math.log(self.width)))

    def slack(self) -> float:
        """Algorithm 2's Gδ, on the lattice of the unit square."""
        return 1.5 * math.sqrt(0.5) / math.isqrt(self.width)

    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Uniform costs and violations of shape (instances, T, N). Expert 0 is feasible."""
        shape = (2, self.instances, self.horizon, EXPERTS)
        costs, violations = np.random.default_rng(0).random(shape, dtype=np.float32)
        violations[..., 0] = 0
        return costs, violations

    def square_problem(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On the unit square: the costs' centres, and half-planes (a, b) that keep (0.2, 0.2)."""
        centers, a = np.random.default_rng(0).uniform(0.2, 0.6, (2, self.horizon, 2))
        return centers + 0.4, a, -0.25 * a.sum(1)


class Scores(NamedTuple):
    """Arrays over (instance, β); on experts `cost` is less the best one's, so it is regret.

    Of a gradient, they are the CCV's derivatives with respect to β and to `cheap_violation`.
    A slow contender may play only a corner of the grid.
    """

    cost: np.ndarray
    ccv: np.ndarray

    def difference(self, reference: "Scores", workload: Workload) -> float:
        """The largest difference in either score, relative to the larger of the two."""
        corner = tuple(map(slice, self.ccv.shape))
        expected, found = np.array(reference)[:, *corner], np.array(self)
        if workload.generated:  # The contenders draw different noise, so only the means compare.
            expected, found = expected.mean(1, dtype=float), found.mean(1, dtype=float)
        return float(np.max(np.abs(found - expected) / np.abs(expected).max(0)))


_BETAS = np.linspace(0.5, 1, 64)

_ONE_BETA = np.array([0.75])

WORKLOADS = {
    "grid": Workload("experts", 5000, 64, _BETAS),
    "seeds": Workload("experts", 5000, 64, _BETAS, generated=True),
    "one-beta": Workload("experts", 5000, 1024, _ONE_BETA, generated=True),
    "long": Workload("experts", 10**6, 1, _ONE_BETA),
    "cover": Workload("cover", 200, 1, _ONE_BETA, width=1000**2),
    "cover-custom": Workload("cover", 200, 1, _ONE_BETA, width=1000**2, custom=True),
    "smooth": Workload("smooth", 5000, 64, _BETAS, width=10, generated=True),
}
# These need a GPU to finish in a few seconds.
GPU_WORKLOADS = {
    "million": Workload("experts", 5000, 2**14, _BETAS, generated=True),
    "cover-1e6": Workload("cover", 2000, 1, _ONE_BETA, width=1000**2),
    "cover-1e8": Workload("cover", 200, 1, _ONE_BETA, width=10_000**2),
    "cover-1e9": Workload("cover", 40, 1, _ONE_BETA, width=31_624**2),
    "gradient": Workload("gradient", 5000, 64, _BETAS, generated=True),
    "solver": Workload("solver", 200, 4096, _ONE_BETA, width=10, generated=True),
}


def paper_distribution(horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The means (T, 2, N) and half-widths (2, N) of `PaperExperts`' costs and violations."""
    means = np.empty((horizon, 2, EXPERTS), np.float32)
    means[:, 0] = 0.41 + 0.1 * np.sin(2 * np.pi * np.arange(1, horizon + 1) / 500)[:, None]
    means[:, 0, [8, 12]] = 0.11, 0.21
    means[:, 1] = 0.6
    means[:, 1, [8, 3, 6, 12]] = 0.91, 0, 0, 0
    spread = np.minimum(0.2, np.minimum(means[0, 1], 1 - means[0, 1]))
    return means, np.stack([np.full_like(spread, 0.1), spread])


def smooth_direction(dimension: int) -> np.ndarray:
    """From `PlantedSmooth`'s feasible point to its target."""
    direction = np.linspace(1, -0.5, dimension)
    return direction / np.linalg.norm(direction)


def draw_paper_tables(means: np.ndarray, widths: np.ndarray, seed: int) -> np.ndarray:
    """One seed's costs and violations, of shape (2, T, N), from NumPy's generator."""
    noise = 2 * np.random.default_rng(seed).random(means.shape, dtype=np.float32) - 1
    return (means + widths * noise).transpose(1, 0, 2)
