"""The default kernel's time over XLA's: `python -m benchmarks.users_policies [NAME...]`.

The two take turns at a warm sweep, without a comparator, and the least CPU time of each counts.
"""

import json
import sys
import time
from functools import partial
from typing import Any

import numpy as np
import optax

import cocojax as cj
from benchmarks.users_policies import convex, experts

_SEEDS, _TURNS = (1, 64), 2
# Rounding can change a sampled arm, and all that follows it, so the costs may differ by this share.
_TOLERANCE = 0.03


def _on_ball(dimension: int) -> Any:
    return cj.adversaries.PlantedSmooth(cj.domains.Ball(np.zeros(dimension), 1.0))


_FEW, _MANY = cj.adversaries.PaperExperts(), cj.adversaries.PaperExperts(experts=1000)
_PLANE, _BALL = _on_ball(2), _on_ball(10)
_CLIPPED_ADAM = optax.chain(
    optax.clip_by_global_norm(1), optax.adamw(optax.cosine_decay_schedule(0.02, 10**4, 0.1))
)
# Each policy, its adversary, and for each number of seeds a horizon that outlasts the host's work.
GAMES: dict[str, tuple[Any, Any, int, int]] = {
    "Exp3": (experts.Exp3(), _FEW, 500_000, 20_000),
    "UCB": (experts.Ucb(), _FEW, 1_000_000, 20_000),
    "UCB-1000-arms": (experts.Ucb(), _MANY, 20_000, 500),
    "Thompson": (experts.Thompson(), _FEW, 10_000, 500),
    "Tsallis-INF": (experts.TsallisInf(), _FEW, 200_000, 10_000),
    "perturbed-leader": (experts.PerturbedLeader(), _FEW, 50_000, 2000),
    "Squint": (experts.Squint(), _FEW, 1_000_000, 20_000),
    "AdaHedge": (experts.AdaHedge(), _FEW, 500_000, 20_000),
    "sorted-projection": (experts.SortedProjection(), _FEW, 200_000, 5000),
    "best-three": (experts.BestThree(), _FEW, 200_000, 10_000),
    "ring-buffer": (experts.SlidingWindow(), _FEW, 1_000_000, 10_000),
    "rolled-window": (experts.RolledWindow(), _FEW, 200_000, 5000),
    "work-function": (experts.MetricalTasks(), _MANY, 20_000, 1000),
    "swap-regret": (experts.SwapRegret(), _FEW, 100_000, 3000),
    "fixed-network-128": (experts.Recurrent.at_random(128, 20), _FEW, 50_000, 5000),
    "fixed-network-512": (experts.Recurrent.at_random(512, 20), _FEW, 5000, 500),
    "primal-dual": (convex.PrimalDual(), _BALL, 2_000_000, 50_000),
    "Ader": (convex.Ader(), _BALL, 1_000_000, 10_000),
    "coin-betting": (convex.CoinBetting(), _BALL, 2_000_000, 50_000),
    "Newton-rank-one": (convex.NewtonByRankOne(), _BALL, 1_000_000, 20_000),
    "Newton-solve": (convex.NewtonBySolving(), _BALL, 50_000, 2000),
    "full-AdaGrad": (convex.FullAdaGrad(), _BALL, 10_000, 500),
    "two-point-bandit": (convex.TwoPointBandit(), _BALL, 500_000, 20_000),
    "Langevin-particles": (convex.Particles(), _PLANE, 10_000, 200),
    "resampled-particles": (convex.ResampledParticles(), _PLANE, 10_000, 200),
    "replay-buffer": (convex.Replaying(), _BALL, 200_000, 5000),
    "optax-AdamW": (convex.Optax(_CLIPPED_ADAM), _BALL, 1_000_000, 30_000),
    "optax-RMSProp": (convex.Optax(optax.rmsprop(0.01, momentum=0.5)), _BALL, 2_000_000, 50_000),
    "network-16": (convex.Network(16), _BALL, 100_000, 2000),
    "network-128": (convex.Network(128), _BALL, 5000, 100),
}


def _cells(name: str, seeds: int) -> str:
    policy, adversary, *horizons = GAMES[name]
    horizon = horizons[_SEEDS.index(seeds)]
    play = partial(cj.sweep, policy, adversary, horizon, seeds, comparator=False, progress=False)
    ours, theirs = play(), play(kernel="xla")
    if not np.allclose(ours.cost.mean(), theirs.cost.mean(), rtol=_TOLERANCE):
        raise SystemExit(f"The kernels disagree on {name}, so its times mean nothing.")

    def seconds(kernel: str) -> float:
        start = time.process_time()
        play(kernel=kernel)
        return time.process_time() - start

    default, xla = np.min([(seconds("auto"), seconds("xla")) for _ in range(_TURNS)], axis=0)
    is_fused = "fused" in json.loads(ours.attrs["kernels"]).values()
    return f"{1e6 * xla / horizon:.3g} | {default / xla:.2f} | {'yes' if is_fused else 'no'}"


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(GAMES):
        raise SystemExit(f"There is no policy {unknown.pop()}. Choose from {', '.join(GAMES)}.")
    columns = "XLA, µs a round | default ÷ XLA | fused"
    print(f"| policy | one run: {columns} | 64 seeds: {columns} |\n|---|{'--:|--:|---|' * 2}")
    for name in sys.argv[1:] or GAMES:
        print(f"| {name} | {' | '.join(_cells(name, seeds) for seeds in _SEEDS)} |", flush=True)


if __name__ == "__main__":
    main()
