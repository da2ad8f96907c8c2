"""The convex comparator against cvxpy, in float64: `python -m benchmarks.comparator`.

Every domain by every family of costs at a small size, then three pairs at T = 10⁴, d = 50; all
with and without a budget.
"""

import dataclasses
import itertools
import time

import cvxpy as cp
import jax
import numpy as np

import cocojax as cj
from tests.convex import DOMAINS, FAMILIES, half_spaces, make_domain, make_family


def compare(family: str, kind: str, rounds: int, dimension: int) -> np.ndarray:
    """For each budget: the difference in cost over T, our own gap over T, and the two times."""
    rng, (domain, holds) = np.random.default_rng(0), make_domain(kind, dimension)
    costs, in_cvxpy = make_family(family, rounds, dimension, rng)
    a, b = (part[:, 0] for part in half_spaces(domain.center, rounds, 1, rng))
    adversary = cj.adversaries.Replay(domain, costs, cj.functions.Affine(a, b))
    rows = []
    for budget in (0.0, rounds / 100):
        start = time.perf_counter()
        out = jax.device_get(cj.simulate(_Idle(budget), adversary))
        middle, x = time.perf_counter(), cp.Variable(dimension)
        within = cp.sum(cp.pos(a @ x + b)) <= budget if budget else a @ x + b <= 0
        objective = cp.Minimize(cp.sum(in_cvxpy(x)) / rounds)
        value = cp.Problem(objective, [*holds(x), within]).solve(cp.CLARABEL)
        errors = abs(out.best_cost / rounds - value), out.comparator_gap / rounds
        rows.append([*errors, middle - start, time.perf_counter() - middle])
    return np.array(rows)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Idle:
    """Stays at the centre, so that the time is the comparator's."""

    budget: float

    def init(self, problem: cj.Problem) -> jax.Array:
        return jax.numpy.asarray(problem.domain.center)

    def act(self, x: jax.Array) -> jax.Array:
        return x

    def update(self, x: jax.Array, f: object, g: object) -> jax.Array:
        return x


def _report(label: str, rows: np.ndarray) -> None:
    difference, gap, ours, theirs = rows.max(axis=0)
    print(f"| {label} | {difference:.0e} | {gap:.0e} | {ours:.1f} | {theirs:.1f} |", flush=True)
    if not difference <= 1e-6:
        raise SystemExit("The comparator disagrees with cvxpy.")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cj.configure()
    print("| worst of | difference / T | own gap / T | seconds, with compiling | cvxpy's |")
    print("|---|--:|--:|--:|--:|")
    pairs = itertools.product(FAMILIES, DOMAINS)
    _report("all 35 pairs, T = 200, d = 3", np.concatenate([compare(*p, 200, 3) for p in pairs]))
    for family, kind in zip(FAMILIES[:3], DOMAINS[:3], strict=True):
        _report(f"{family} on a {kind}, T = 10⁴, d = 50", compare(family, kind, 10**4, 50))


if __name__ == "__main__":
    main()
