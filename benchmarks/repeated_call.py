"""Milliseconds that a short call takes once it is compiled: `python -m benchmarks.repeated_call`.

With a revision, that commit is timed in turns with this checkout.
"""

import argparse
import contextlib
import dataclasses
import functools
import re
import statistics
from collections.abc import Callable
from typing import Any

from benchmarks.against import in_processes
from benchmarks.processes import ROOT, checked_out, seconds_of

_ROUNDS, _CALLS_A_TURN = 100, 10


@functools.cache
def _calls() -> dict[str, Callable[[], object]]:
    import jax
    import jax.numpy as jnp
    import numpy as np

    import cocojax as cj
    from cocojax.functions import Affine, Custom, SquaredDistance
    from tests import reference

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Descent:
        step: float = 0.1

        def init(self, problem: cj.Problem) -> Any:
            return problem.domain.center, problem.domain

        def act(self, state: Any) -> jax.Array:
            return state[0]

        def update(self, state: Any, f: Any, g: Any) -> Any:
            x, domain = state
            return domain.project(x - self.step * jax.grad(f)(x)), domain

    def distance(x: jax.Array, point: jax.Array) -> jax.Array:
        return jnp.sum((x - point) ** 2)

    cj.configure()
    hedge, smooth = cj.policies.LyapunovHedge(), cj.policies.TemperedOGD()
    experts, family = cj.adversaries.PaperExperts(), cj.adversaries.PiecewiseExperts(3)
    square, points = cj.domains.Box(0, [1, 1]), np.random.default_rng(0).random((_ROUNDS, 2))
    replay, custom = (
        cj.adversaries.Replay(square, costs, Affine(points, -1.0), lipschitz=3.0)
        for costs in (SquaredDistance(points), Custom(distance, points))
    )
    own = cj.Learner(Descent(), cj.adversaries.expert_problem(2, None))
    on_experts = cj.Learner(hedge, cj.adversaries.expert_problem(20, 5000))
    tables = np.random.default_rng(0).random((2, _ROUNDS, 20))
    convex = cj.Learner(smooth, cj.Problem(square, None, lipschitz=3.0))
    betas, point, slack = np.linspace(0, 1, 256), points[0], Affine(np.zeros(2))
    return {
        "`simulate` on experts": lambda: cj.simulate(hedge, experts, _ROUNDS),
        "`simulate` on a `Replay`": lambda: cj.simulate(smooth, replay),
        "`sweep` of one run": lambda: cj.sweep(hedge, experts, _ROUNDS),
        "`sweep` of 256 values of β": lambda: cj.sweep(hedge, experts, _ROUNDS, beta=betas),
        "`attack` of 20 steps": lambda: cj.attack(hedge, family, _ROUNDS, steps=20),
        "a `Learner`'s round on experts": lambda: on_experts.update(*tables[:, 0]),
        "Algorithm 1 in a NumPy loop": lambda: reference.algorithm_1(*tables),
        "a `Learner`'s convex round": lambda: convex.update(SquaredDistance(point), slack),
        "`simulate`, your policy": lambda: cj.simulate(Descent(), experts, _ROUNDS),
        "`simulate`, `Custom` costs": lambda: cj.simulate(smooth, custom),
        "`sweep`, your policy": lambda: cj.sweep(Descent(), experts, _ROUNDS),
        "`attack`, your policy": lambda: cj.attack(Descent(), family, _ROUNDS, steps=20),
        "a `Learner`'s round, your policy": lambda: own.update(point, point),
        "a `Learner`'s round, a `Custom` cost": lambda: convex.update(
            Custom(distance, point), slack
        ),
    }


def _names() -> list[str]:
    return list(_calls())


def _milliseconds(name: str) -> float:
    return 1000 * statistics.median(seconds_of(_calls()[name]) for _ in range(_CALLS_A_TURN))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", nargs="?")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--only", default="", help="a pattern for the calls' names")
    arguments = parser.parse_args()
    with contextlib.ExitStack() as stack:
        roots = [str(ROOT)]
        if arguments.revision:
            roots.append(stack.enter_context(checked_out(arguments.revision)))
        pools = stack.enter_context(in_processes(roots))
        print(f"| call | ms |{' then | now / then |' * len(roots[1:])}")
        print(f"|---|--:|{'--:|--:|' * len(roots[1:])}")
        for name in filter(re.compile(arguments.only).search, pools[0].submit(_names).result()):
            turns = [
                [pool.submit(_milliseconds, name).result() for pool in pools]
                for _ in range(arguments.turns)
            ]
            cells = list(map(statistics.median, zip(*turns, strict=True)))
            cells += [statistics.median(a / b for a, b in turns)] if arguments.revision else []
            print(f"| {name} | {' | '.join(f'{cell:.3g}' for cell in cells)} |", flush=True)


if __name__ == "__main__":
    main()
