"""A NumPy loop, run by run. It plays one instance at a few values of β; its rate is per update."""

import math
from collections.abc import Callable

import numpy as np

from benchmarks.workloads import EXPERTS, Scores, Workload, draw_paper_tables, paper_distribution

_LOG_N = math.log(EXPERTS)
_RUNS = 4


def _run(beta: float, costs: np.ndarray, violations: np.ndarray) -> tuple[float, float]:
    rate = len(costs) ** (beta - 1) / (20 * _LOG_N)
    gamma = max(1.08, math.exp(rate))
    losses, own_loss, queue, bound, cost = np.zeros(EXPERTS), 0.0, 0.0, 1 + rate, 0.0
    for f, g in zip(costs, violations, strict=True):
        p = np.exp(
            math.sqrt(_LOG_N / (bound * (own_loss + gamma * bound))) * (losses.min() - losses)
        )
        p /= p.sum()
        own_cost, own_violation = float(p @ f), float(p @ g)
        queue += own_violation
        slope = rate * math.exp(rate * queue)
        losses += f + slope * g
        own_loss += own_cost + slope * own_violation
        bound, cost = 1 + slope, cost + own_cost
    return cost - costs.sum(0)[violations.sum(0) == 0].min(), queue


def prepare(workload: Workload) -> Callable[[], Scores]:
    distribution = paper_distribution(workload.horizon) if workload.generated else None
    stored = None if distribution else np.array([table[0] for table in workload.tables()], float)

    def run() -> Scores:
        tables = draw_paper_tables(*distribution, seed=0).astype(float) if distribution else stored
        scores = np.array([[_run(beta, *tables) for beta in workload.betas[:_RUNS].tolist()]])
        return Scores(scores[..., 0], scores[..., 1])

    return run
