"""What compensated sums cost a long float32 run: `python -m benchmarks.long_runs`.

Each sweep is timed just under and just over the horizon at which they begin. Then the time of ten
times as many constraints.
"""

import statistics
from collections.abc import Callable
from functools import partial

import numpy as np

import cocojax as cj
from benchmarks.processes import seconds_of

_SHORT, _LONG, _TURNS = 9984, 10240, 15


def _ratio(first: Callable[[], object], second: Callable[[], object]) -> float:
    first(), second()
    return statistics.median(1 / seconds_of(first) * seconds_of(second) for _ in range(_TURNS))


def _on_hinges(count: int) -> Callable[[], object]:
    rng, rounds = np.random.default_rng(0), 500
    limits = cj.functions.SquaredHinge(rng.normal(size=(rounds, count, 5)), -1.0)
    costs = cj.functions.Affine(rng.normal(size=(rounds, 5)))
    adversary = cj.adversaries.Replay(cj.domains.Ball(np.zeros(5), 1), costs, limits)
    return lambda: float(cj.simulate(cj.policies.NeelyYu2017(), adversary).regret)


def main() -> None:
    cj.configure()
    policies, adversaries = cj.policies, cj.adversaries
    grid = {"seeds": 64, "beta": np.linspace(0, 1, 64)}
    sweeps = {
        "seeds": (policies.LyapunovHedge(), adversaries.PaperExperts(), grid),
        "smooth": (policies.SmoothOGD(), adversaries.PlantedSmooth(10), grid),
        "a cover of 10⁴ points": (
            policies.CoverHedge(points=10**4),
            adversaries.PlantedSmooth(2),
            {},
        ),
    }
    for name, (policy, adversary, axes) in sweeps.items():
        play = partial(
            cj.sweep, policy, adversary, comparator=name == "seeds", progress=False, **axes
        )
        ratio = _ratio(partial(play, _SHORT), partial(play, _LONG)) * _SHORT / _LONG
        print(f"{name}: a round takes {ratio:.2f} times as long", flush=True)
    print(f"1000 hinges a round, over 100: {_ratio(_on_hinges(100), _on_hinges(1000)):.1f}")


if __name__ == "__main__":
    main()
