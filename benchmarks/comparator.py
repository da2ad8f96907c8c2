"""The convex comparator against cvxpy, in float64: `python -m benchmarks.comparator`.

Three pairs of costs and domain at two large sizes, then every pair at a small size; all
with and without a budget. And the memory that d = 5000 takes in float32. With `--units`, random
problems in awkward units instead, in both precisions.
"""

import argparse
import itertools
import time
from functools import partial

import cvxpy as cp
import jax
import numpy as np

import cocojax as cj
from benchmarks.processes import in_new_process, peak_megabytes, seconds_of
from tests.convex import DOMAINS, FAMILIES, half_spaces, make_domain, make_family
from tests.units import COMPARATORS, COSTS, Stay, random_case


def compare(family: str, kind: str, rounds: int, dimension: int) -> np.ndarray:
    """For each budget: the difference in cost over T, our own gap over T, and three times."""
    rng, (domain, holds) = np.random.default_rng(0), make_domain(kind, dimension)
    costs, in_cvxpy = make_family(family, rounds, dimension, rng)
    a, b = (part[:, 0] for part in half_spaces(domain.center, rounds, 1, rng))
    adversary = cj.adversaries.Replay(domain, costs, cj.functions.Affine(a, b))
    rows = []
    for budget in (0.0, rounds / 100):
        first = seconds_of(partial(_outcome, adversary, budget))
        start = time.perf_counter()
        out = _outcome(adversary, budget)
        middle, x = time.perf_counter(), cp.Variable(dimension)
        within = cp.sum(cp.pos(a @ x + b)) <= budget if budget else a @ x + b <= 0
        objective = cp.Minimize(cp.sum(in_cvxpy(x)) / rounds)
        value = cp.Problem(objective, [*holds(x), within]).solve(cp.CLARABEL)
        errors = abs(out.best_cost / rounds - value), out.comparator_gap / rounds
        rows.append([*errors, first, middle - start, time.perf_counter() - middle])
    return np.array(rows)


def _outcome(adversary: cj.adversaries.Replay, budget: float) -> cj.Outcome:
    return jax.device_get(cj.simulate(Stay(budget), adversary))


def _report(label: str, rows: np.ndarray) -> None:
    difference, gap, *seconds = rows.max(axis=0)
    times = " | ".join(f"{each:.1f}" for each in seconds)
    print(f"| {label} | {difference:.0e} | {gap:.0e} | {times} |", flush=True)
    if not difference <= 1e-6:
        raise SystemExit("The comparator disagrees with cvxpy.")


def _very_wide() -> str:
    cj.configure()
    out = cj.simulate(cj.policies.SmoothOGD(), cj.adversaries.PlantedSmooth(5000), 1500)
    status, gap = cj.Status(int(out.status)).name, out.comparator_gap / 1500
    return f"{status}, own gap / T = {gap:.0e}, peak {peak_megabytes():.0f} MB"


def _in_awkward_units() -> None:
    """Every comparator, with another family of costs at each size."""
    cj.configure()
    print("| precision | problems | OK | worst error of those | median |\n|---|--:|--:|--:|--:|")
    for x64 in False, True:
        rows = []
        for (size, d), (kind, comparator) in itertools.product(
            enumerate([2, 10, 30, 50, 100]), enumerate(COMPARATORS)
        ):
            for seed in range(25):
                case = random_case(seed, d, COSTS[(size + kind) % len(COSTS)], comparator)
                with jax.enable_x64(x64):
                    rows.append([*case.solved(), case.best_cost])
        ok, best, cost, exact = np.array(rows).T
        errors = (np.abs(best - exact) / np.maximum(np.abs(cost), np.abs(exact)))[ok == 1]
        figures = f"{len(ok)} | {ok.sum():.0f} | {errors.max():.0e} | {np.median(errors):.0e}"
        print(f"| float{64 if x64 else 32} | {figures} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", action="store_true")
    if parser.parse_args().units:
        _in_awkward_units()
        return
    print(f"PlantedSmooth, T = 1500, d = 5000: {in_new_process(_very_wide)}\n")
    jax.config.update("jax_enable_x64", True)
    cj.configure()
    print("| worst of | difference / T | own gap / T | first call s | second | cvxpy's |")
    print("|---|--:|--:|--:|--:|--:|")
    for rounds, dimension in (1500, 400), (10**4, 50):
        for family, kind in zip(FAMILIES[:3], DOMAINS[:3], strict=True):
            label = f"{family} on a {kind}, T = {rounds}, d = {dimension}"
            _report(label, compare(family, kind, rounds, dimension))
    pairs = itertools.product(FAMILIES, DOMAINS)
    _report("all 35 pairs, T = 200, d = 3", np.concatenate([compare(*p, 200, 3) for p in pairs]))


if __name__ == "__main__":
    main()
