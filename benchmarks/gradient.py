"""A gradient's time and memory: `python -m benchmarks.gradient`. Each case is a new process."""

import statistics
import time

import jax
import numpy as np

import cocojax as cj
from benchmarks.processes import in_new_process, peak_megabytes


def _table(horizon: int) -> cj.adversaries.Table:
    costs, violations = np.random.default_rng(0).random((2, horizon, 20), np.float32)
    return cj.adversaries.Table(costs, violations * (np.arange(20) > 0))


_CASES = {
    "`PiecewiseExperts`, N = 4096, T = 10⁵": (lambda: cj.adversaries.PiecewiseExperts(4096), 10**5),
    "`PaperExperts`, N = 4096, T = 10⁵": (lambda: cj.adversaries.PaperExperts(experts=4096), 10**5),
    "every entry of a `Table`, N = 20, T = 10⁵": (lambda: _table(10**5), 10**5),
}


def _measure(case: str) -> tuple[float, float, float]:
    cj.configure()
    make, horizon = _CASES[case]
    players = jax.device_put((cj.policies.LyapunovHedge(0.9), make()))

    def score(players):
        out = cj.simulate(*players, horizon)
        return out.regret + out.ccv

    programs = [jax.jit(f).lower(players).compile() for f in (score, jax.grad(score))]
    seconds = [[], []]
    for _ in range(3):
        for program, times in zip(programs, seconds, strict=True):
            start = time.perf_counter()
            result = jax.block_until_ready(program(players))
            times.append(time.perf_counter() - start)
            if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result)):
                raise SystemExit("The result is not finite, so its time means nothing.")
    return *map(statistics.median, seconds), peak_megabytes()


def main() -> None:
    print("| case | forward s | gradient s | ratio | peak MB |\n|---|--:|--:|--:|--:|")
    for case in _CASES:
        forward, gradient, peak = in_new_process(_measure, case)
        cells = f"{forward:.2f} | {gradient:.2f} | {gradient / forward:.1f} | {peak:.0f}"
        print(f"| {case} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
