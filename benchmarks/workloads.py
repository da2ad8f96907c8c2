"""The workloads. All are Algorithm 1 on 20 experts in float32."""

from typing import NamedTuple

import numpy as np

EXPERTS = 20


class Workload(NamedTuple):
    """`instances` tables, or seeds of the paper's experiment, by every value of β."""

    horizon: int
    instances: int
    betas: np.ndarray
    generated: bool = False

    def tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Uniform costs and violations of shape (instances, T, N). Expert 0 is feasible."""
        shape = (2, self.instances, self.horizon, EXPERTS)
        costs, violations = np.random.default_rng(0).random(shape, dtype=np.float32)
        violations[..., 0] = 0
        return costs, violations


class Scores(NamedTuple):
    """Arrays over (instance, β). A slow contender may play only a corner of the grid."""

    regret: np.ndarray
    ccv: np.ndarray


_BETAS = np.linspace(0.5, 1, 64)

WORKLOADS = {
    "grid": Workload(5000, 64, _BETAS),
    "seeds": Workload(5000, 64, _BETAS, generated=True),
    "long": Workload(10**6, 1, np.array([0.75])),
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


def draw_paper_tables(means: np.ndarray, widths: np.ndarray, seed: int) -> np.ndarray:
    """One seed's costs and violations, of shape (2, T, N), from NumPy's generator."""
    noise = 2 * np.random.default_rng(seed).random(means.shape, dtype=np.float32) - 1
    return (means + widths * noise).transpose(1, 0, 2)
