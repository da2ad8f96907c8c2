"""A Numba loop with fast math, parallel over runs."""

import math
from collections.abc import Callable

import numba
import numpy as np

from benchmarks.workloads import EXPERTS, Scores, Workload, draw_paper_tables, paper_distribution

_LOG_N = math.log(EXPERTS)


@numba.njit(fastmath=True)
def _run(beta: float, costs: np.ndarray, violations: np.ndarray) -> tuple[float, float]:
    rate = len(costs) ** (beta - 1) / (20 * _LOG_N)
    gamma = max(1.08, math.exp(rate))
    losses, own_loss, queue, bound, cost = np.zeros(EXPERTS, np.float32), 0.0, 0.0, 1 + rate, 0.0
    least = np.float32(0)
    for t in range(len(costs)):
        eta = np.float32(math.sqrt(_LOG_N / (bound * (own_loss + gamma * bound))))
        total = own_cost = own_violation = np.float32(0)
        for i in range(EXPERTS):
            losses[i] -= least
            weight = np.exp(-eta * losses[i])
            total += weight
            own_cost += weight * costs[t, i]
            own_violation += weight * violations[t, i]
        queue += own_violation / total
        slope = rate * math.exp(rate * queue)
        least = np.float32(1e30)
        for i in range(EXPERTS):
            losses[i] += costs[t, i] + np.float32(slope) * violations[t, i]
            least = min(least, losses[i])
        own_loss += (own_cost + slope * own_violation) / total
        bound, cost = 1 + slope, cost + own_cost / total
    return cost, queue


@numba.njit(parallel=True)
def _grid(betas: np.ndarray, costs: np.ndarray, violations: np.ndarray) -> np.ndarray:
    totals = np.empty((2, len(costs), len(betas)))
    for run in numba.prange(len(costs) * len(betas)):
        i, j = run // len(betas), run % len(betas)
        totals[0, i, j], totals[1, i, j] = _run(betas[j], costs[i], violations[i])
    return totals


def prepare(workload: Workload) -> Callable[[], Scores]:
    def draw() -> np.ndarray:
        distribution = paper_distribution(workload.horizon)
        return np.stack([draw_paper_tables(*distribution, s) for s in range(workload.instances)], 1)

    stored = None if workload.generated else workload.tables()

    def run() -> Scores:
        costs, violations = stored or np.ascontiguousarray(draw())
        cost, ccv = _grid(workload.betas, costs, violations)
        best = np.where(violations.sum(1) == 0, costs.sum(1, dtype=float), np.inf).min(1)
        return Scores(cost - best[:, None], ccv)

    return run
