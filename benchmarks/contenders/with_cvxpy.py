"""Plain JAX for the rounds of the smooth workload, and cvxpy for each seed's comparator."""

from collections.abc import Callable

import cvxpy as cp
import jax
import numpy as np

import cocojax as cj
from benchmarks.contenders import plain_jax, plain_jax_smooth
from benchmarks.workloads import SMOOTH_WEIGHT, Scores, Workload


def _best_cost(centers: np.ndarray, a: np.ndarray, b: np.ndarray) -> float:
    """The costs are merged by hand into one squared distance, as a careful user would."""
    x, mean = cp.Variable(a.shape[1]), centers.mean(0, dtype=float)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - mean)), [a @ x + b <= 0, cp.norm(x) <= 1])
    spread = np.sum((centers - mean) ** 2)
    return SMOOTH_WEIGHT * (len(centers) * problem.solve(cp.CLARABEL) + spread)


def _check(centers: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    ball = cj.domains.Ball(np.zeros(a.shape[1]), 1)
    functions = cj.functions.SquaredDistance(centers, SMOOTH_WEIGHT), cj.functions.Affine(a, b)
    ours = cj.simulate(cj.policies.TemperedOGD(), cj.adversaries.Replay(ball, *functions))
    if not np.isclose(ours.best_cost, _best_cost(centers, a, b), rtol=1e-5):
        raise SystemExit("cvxpy's comparator disagrees, so its time means nothing.")


def prepare(workload: Workload) -> Callable[[], Scores]:
    play = plain_jax.prepare(workload)
    draw = jax.jit(lambda seed: plain_jax_smooth.rounds_of(workload, seed))
    _check(*jax.device_get(draw(0)))

    def run() -> Scores:
        for seed in range(workload.instances):
            _best_cost(*jax.device_get(draw(seed)))
        return play()

    return run
