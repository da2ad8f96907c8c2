"""Search by gradient for the instance on which a policy does worst."""

import argparse
import json
import math
import shlex
from pathlib import Path
from typing import Any

import jax
import numpy as np

import cocojax as cj
from cocojax.cli.options import (
    add_format,
    add_policy_parameters,
    add_precision,
    chosen_policies,
    precision,
)
from cocojax.cli.output import make_writable, save_figure, writing
from cocojax.cli.text import plain
from cocojax.comparison.rows import METRICS
from cocojax.core.validation import checked_count
from cocojax.engine.players import ResolvedPolicy
from cocojax.policies.on_cover import OnCover
from cocojax.runtime.paths import user_path

_EXPERTS = {
    "piecewise-experts": cj.adversaries.PiecewiseExperts,
    "reactive-experts": cj.adversaries.ReactiveExperts,
}
_CONVEX = "piecewise-convex"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    def count(flag: str, default: int | None, meaning: str) -> None:
        shown = "" if default is None else f" (default: {default})"
        add(flag, type=int, default=default, metavar="N", help=meaning + shown)

    add = parser.add_argument
    add("--policy", default="lyapunov-hedge", metavar="NAME", help="(default: lyapunov-hedge)")
    add("--beta", type=float, metavar="B", help="in [0, 1] (default: the policy's)")
    add_policy_parameters(parser)
    add("--objective", choices=["ccv", "regret"], default="ccv", help="(default: ccv)")
    add("--adversary", choices=[*_EXPERTS, _CONVEX], help="(default: one that suits the policy)")
    count("--horizon", 2000, "rounds")
    count("--experts", None, "for the two families on experts (default: 8)")
    count("--dimension", None, "of the convex family's ball (default: 2, or 1 for a cover)")
    add("--affine", action="store_true", help="affine functions in the convex family, not squares")
    count("--segments", 20, "stretches of rounds over which the instance is constant")
    count("--steps", 200, "of gradient ascent")
    count("--restarts", 8, "searches side by side")
    count("--seed", 0, "for their starts")
    add("--out", type=user_path, default="results", metavar="DIR", help="(default: results)")
    add_format(parser)
    add_precision(parser)
    add("--json", action="store_true", help="print only a JSON list that holds the run found")


def execute(arguments: argparse.Namespace) -> None:
    from cocojax import plots  # Slow to import.

    ((name, policy),) = chosen_policies([arguments.policy], arguments.beta, arguments).items()
    family, adversary = _adversary(arguments, policy)
    make_writable(arguments.out)
    with precision(arguments):
        found = cj.attack(
            policy,
            adversary,
            arguments.horizon,
            objective=arguments.objective,
            steps=arguments.steps,
            restarts=arguments.restarts,
            key=jax.random.key(checked_count("--seed", arguments.seed, least=0)),
            record=cj.Record(actions=True, functions=True),
        )
        tables = _saved_tables(found.outcome, arguments.out) if family in _EXPERTS else {}
        figure = save_figure(plots.attack(found), arguments.out / f"attack.{arguments.format}")
    scores = {n: getattr(found.outcome, n)[0].item() for n in ("cost", "ccv", "regret", "feasible")}
    if arguments.json:
        run = {"policy": name, "beta": ResolvedPolicy.of(policy).beta, "seed": 0, **scores}
        run |= {"adversary": family, "objective": arguments.objective, "horizon": arguments.horizon}
        run |= {"value": found.value, "bound": plain(found.bound), "ratio": plain(found.ratio)}
        print(json.dumps([run], indent=2, allow_nan=False))
        return
    metric = METRICS[arguments.objective]
    print(f"Against {name}, over {arguments.horizon} rounds of {family}:\n")
    print(f"  worst {metric} found: {found.value:.6g}\n  {_verdict(found)}")
    print(f"  on that instance: regret {scores['regret']:.6g}, CCV {scores['ccv']:.6g}\n")
    print(f"Figure: {figure}")
    if tables:
        flags = {**tables, "policy": name}
        flags |= {flag: vars(arguments)[flag] for flag in ("beta", "theta", "budget")}
        given = [w for flag, v in flags.items() if v is not None for w in (f"--{flag}", str(v))]
        print(f"Replay: cocojax run {shlex.join(given)}{' --x64' * arguments.x64}")


def _adversary(arguments: argparse.Namespace, policy: Any) -> tuple[str, Any]:
    convex_flags = arguments.dimension is not None or arguments.affine
    on_experts = arguments.experts is not None or (
        cj.Assumption.EXPERTS in policy.guarantee.assumptions and not convex_flags
    )
    family = arguments.adversary or ("piecewise-experts" if on_experts else _CONVEX)
    if convex_flags if family in _EXPERTS else arguments.experts is not None:
        stray = "--dimension and --affine do" if family in _EXPERTS else "--experts does"
        raise cj.InputError(f"{stray} not apply to {family}. Choose another --adversary.")
    if family in _EXPERTS:
        experts = 8 if arguments.experts is None else arguments.experts
        return family, _EXPERTS[family](experts, segments=arguments.segments)
    default = 1 if isinstance(policy, OnCover) else 2
    dimension = default if arguments.dimension is None else arguments.dimension
    return family, cj.adversaries.PiecewiseConvex(
        checked_count("--dimension", dimension), not arguments.affine, segments=arguments.segments
    )


def _saved_tables(outcome: cj.Outcome, folder: Path) -> dict[str, Path]:
    """The rounds as played. The policies draw nothing, so these replay an adaptive family too."""
    paths = {}
    for name in ("costs", "constraints"):
        table = np.asarray(getattr(outcome, name).a[0])
        header = ",".join(f"expert_{index}" for index in range(table.shape[1]))
        exact = "%.17g" if table.dtype == np.float64 else "%.9g"
        with writing(folder / f"attack_{name}.csv") as paths[name]:
            np.savetxt(paths[name], table, exact, ",", header=header, comments="")
    return paths


def _verdict(found: cj.Attack) -> str:
    if math.isnan(found.bound):
        return f"certified bound: none. {found.outcome.message}".strip()
    reached = f"certified bound: {found.bound:.6g}, of which that is {found.ratio:.1%}"
    return reached + ". The bound is EXCEEDED: check with --x64." * (found.ratio > 1)
